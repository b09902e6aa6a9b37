"""One small panel, and one quick way to fit each class to it."""

import contextlib
import warnings

import numpy as np
import pandas as pd

import grouppanel as gp

FORMULA = "y ~ x + d + (1 + x | id)"
N_UNITS, N_PERIODS = 40, 6
QUICK = {
    "MixedCoefREML": {},
    "GFE": {"n_groups": 2, "n_jobs": 1},
    "GRE": {"n_groups": 2, "n_starts": 2, "n_jobs": 1},
    "QuasiBayesGrouped": {
        "n_groups": 2,
        "learning_rate": 2.0,
        "draws": 200,
        "burn": 50,
        "chains": 2,
        "n_jobs": 1,
    },
}
CLASSES = list(QUICK)
GROUPED = CLASSES[1:]


def clean_panel(seed=0):
    """Two groups of units. The numbers are exact in float32."""
    rng = np.random.default_rng(seed)
    n = N_UNITS * N_PERIODS
    unit = np.repeat(np.arange(N_UNITS), N_PERIODS)
    high = unit % 2
    x, d = rng.normal(size=n), rng.integers(2, size=n)
    slope = 0.5 + high + 0.2 * rng.normal(size=N_UNITS)[unit]
    level = 3.0 * high + 0.3 * rng.normal(size=N_UNITS)[unit]
    y = level + slope * x + 0.4 * d + 0.5 * rng.normal(size=n)
    return pd.DataFrame(
        {
            "id": unit + 1,
            "year": np.tile(2001 + np.arange(N_PERIODS), N_UNITS),
            "y": np.round(y * 256) / 256,
            "x": np.round(x * 256) / 256,
            "d": d,
            "w": rng.uniform(1, 3, n),
            "sector": rng.choice(["farm", "mill", "shop"], n),
        }
    )


def panel_of_every_outcome():
    """The clean panel, with an outcome for each family and what their options read."""
    data, rng = clean_panel(), np.random.default_rng(1)
    n, unit = len(data), data.id.to_numpy() - 1
    level = 1.6 * (unit % 2) - 0.8 + 0.5 * rng.normal(size=N_UNITS)[unit]
    index = level + 0.5 * data.x + 0.3 * data.d
    spell = rng.exponential(np.exp(-index))
    return data.assign(
        binary=(index + rng.logistic(size=n) > 0) * 1,
        visits=rng.poisson(data.w * np.exp(index)),
        spell=spell,
        ended=(rng.random(n) < 0.8) * 1,
        wealth=2 * np.exp(spell / 4),
        z=data.x + 0.5 * rng.normal(size=n),  # an instrument for x
        kind=np.where(unit % 2, "high", "low"),
    )


class LogisticErrors:
    """A user's likelihood, with a parameter beyond the formula's."""

    def common_names(self, data):
        return [*data.x_names, "log_scale"]

    def loglike(self, data, effects, common):
        z = (data.y - data.linear_index(effects, common)) / np.exp(common[-1])
        return data.sum_by_unit(-z - 2 * np.logaddexp(0, -z) - common[-1])

    def mean(self, data, effects, common):
        return data.linear_index(effects, common)


class ComplementaryLogLog:
    """A user's likelihood with a curved mean, and the formula's own parameters."""

    def loglike(self, data, effects, common):
        hazard = np.exp(np.clip(data.linear_index(effects, common), -30, 30))
        rows = np.where(data.y == 1, np.log(-np.expm1(-hazard)), -hazard)
        return data.sum_by_unit(rows)

    def mean(self, data, effects, common):
        return -np.expm1(-np.exp(data.linear_index(effects, common)))


def fit(name, data, formula=FORMULA, *, fit_options=None, **options):
    model = getattr(gp, name).from_formula(formula, data, **{"time": "year", **options})
    with warnings.catch_warnings():
        if name == "QuasiBayesGrouped":  # the chains are short on purpose
            warnings.simplefilter("ignore", gp.ConvergenceWarning)
        return model.fit(**{**QUICK[name], **(fit_options or {})})


def assert_same(found, expected, rtol=1e-6):
    assert (found.nobs, found.n_units) == (expected.nobs, expected.n_units)
    np.testing.assert_allclose(found.params, expected.params, rtol=rtol)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=rtol)
    np.testing.assert_allclose(found.unit_params, expected.unit_params, rtol=rtol)
    if hasattr(expected, "groups"):
        np.testing.assert_array_equal(found.groups, expected.groups)


def flat(summary):
    """Return a summary's text with its line breaks undone."""
    return " ".join(str(summary).split())


@contextlib.contextmanager
def quietly():
    """Ignore the package's warnings, which tiny panels and short chains provoke."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.PanelWarning)
        warnings.simplefilter("ignore", gp.ConvergenceWarning)
        yield
