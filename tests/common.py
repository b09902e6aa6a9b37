"""One small panel, and one quick way to fit each class to it."""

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
