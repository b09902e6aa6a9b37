"""Draws from the units' statistics, beside those from fitting each resample's rows."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.gfe.results import GFEResults
from grouppanel.inference.clusters import Clusters

N_BOOT = 6
pytestmark = pytest.mark.filterwarnings("ignore::grouppanel.PanelWarning")


def panel(n_units=60):
    """Unbalanced, with stayers, near-stayers, and regressors that one unit informs."""
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(8 * n_units), 8)
    level, fixed, weight = rng.normal(size=(3, n_units))[:, unit]
    x, z, noise = rng.normal(size=(3, len(unit)))
    z = 2 + fixed + z * np.select([unit % 7 == 0, unit % 7 == 1], [0.0, 0.01], 1.0)
    y = 2 * level + x + (1 + level / 2) * z + fixed + noise
    data = pd.DataFrame({"id": unit, "t": t, "y": y, "x": x, "z": z, "fixed": fixed})
    data["w"], data["uw"] = rng.uniform(0.5, 2, len(unit)), np.exp(weight / 2)
    data["rare"], data["lone"] = x * (unit == 3), 1.0 * (unit == 3)
    data["age"], data["state"] = t + unit % 5, unit // 3
    return data[(rng.random(len(unit)) < 0.85) & ((unit != 5) | (t == 0))]


def fitted(formula, assume=None, **fit):
    model = gp.GFE.from_formula(formula, panel(), time="t", **assume or {})
    return model.fit(cov_type="bootstrap", n_boot=N_BOOT, n_jobs=1, **fit)


def draws(*case, **fit):
    """Return every kind of draw, and what was said of them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = fitted(*case, **fit)
        of_params = res.bootstrap(N_BOOT, n_jobs=1)._values
    found = res._draws.coefficients, res._draws.group_values, of_params
    return res, found, [str(each.message) for each in caught]


def share_decided(res):
    shortcut, rng = res._draw_shortcut(), np.random.default_rng(1)
    if shortcut is None:
        return None
    shortcut, clusters = pickle.loads(pickle.dumps(shortcut)), Clusters.of(res._design)
    return np.mean([shortcut(clusters.draw(rng), rng) is not None for _ in range(8)])


WEIGHTS, FEW = {"weights": "w", "unit_weights": "uw"}, {"n_starts": 2}


@pytest.mark.parametrize(
    ("formula", "assume", "fit"),
    [
        ("y ~ x + z + (1 | id)", {}, {}),
        ("y ~ 1 + (1 | id)", {}, {}),
        ("y ~ x + z + (1 + z | id)", {}, FEW),
        ("y ~ x + z + fixed + fixed:z + (1 + z | id)", WEIGHTS, FEW),
        ("y ~ x + z + (1 + x + z | id)", {"offset": "w"}, FEW),
        ("y ~ x + age + TimeEffects + (1 | id)", WEIGHTS, {"cluster": "state"}),
        ("y ~ x + z + EntityEffects + (0 + z | id)", {}, {}),
        ("y ~ x + z + (0 + z | id)", {}, {"method": "within", "n_groups": 3}),
        ("y ~ x + z + (1 + z | id)", {}, {"method": "fixed-effects"}),
        ("y ~ x + rare + (1 | id)", {}, {}),
        ("y ~ x + lone + (1 | id)", {}, {}),
    ],
)
def test_statistics_give_the_draws_that_rows_do(formula, assume, fit, monkeypatch):
    res, found, said = draws(formula, assume, **fit)
    if "rare" in formula or "lone" in formula:
        assert 0 < share_decided(res) < 1
        assert any("could not be fitted" in message for message in said)
    else:
        assert share_decided(res) == 1
    monkeypatch.setattr(GFEResults, "_within_draws", lambda self: None)
    _, expected, expected_said = draws(formula, assume, **fit)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
    assert said == expected_said


@pytest.mark.parametrize(
    ("assume", "fit"),
    [
        ({"absorb": "t"}, {}),
        ({"instruments": "z"}, {}),
        ({}, {"method": "within", "bias_correction": "jackknife"}),
        ({}, {"method": "within", "n_groups": "bic", "max_groups": 2}),
        ({}, {"n_groups": 2}),
    ],
)
def test_other_fits_resample_their_rows(assume, fit):
    model = gp.GFE.from_formula("y ~ x + (1 | id)", panel(), time="t", **assume)
    assert model.fit(**fit)._draw_shortcut() is None
