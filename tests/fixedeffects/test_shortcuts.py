"""What is done for speed alone, beside the plain way to the same numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.families.builtin import Gaussian
from grouppanel.fixedeffects import normal
from grouppanel.fixedeffects.estimate import FixedEffects
from grouppanel.fixedeffects.periods import PeriodDummies
from grouppanel.panel import levels

pytestmark = pytest.mark.filterwarnings("ignore::grouppanel.PanelWarning")
WEIGHTS = {"weights": "w", "unit_weights": "uw", "offset": "w"}


def panel(n_units=80, n_periods=6):
    """Unbalanced, with units that never have a count."""
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(n_units * n_periods), n_periods)
    effect, weight = rng.normal(size=(2, n_units))[:, unit]
    x, w = rng.normal(size=len(unit)) + effect, rng.uniform(0.5, 2, len(unit))
    y = rng.poisson(np.exp(0.4 * x + effect + 0.1 * t - 1))
    columns = {"id": unit, "t": t, "y": y, "x": x, "age": t + unit % 5}
    data = pd.DataFrame(columns | {"w": w, "uw": np.exp(weight / 2)})
    return data[rng.random(len(unit)) < 0.85]


def model(terms, **assume):
    return gp.GFE.from_formula(f"y ~ {terms} + (1 | id)", panel(), time="t", **assume)


def figures(terms, **assume):
    res = model(terms, **assume).fit(method="fixed-effects")
    return np.concatenate([res.params, res.bse, res.group_bse["Intercept"], [res.llf]])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("terms", "assume"), [("x + age + TimeEffects", WEIGHTS), ("x + C(t)", {})]
)
def test_period_dummies_need_not_be_read(terms, assume, family, monkeypatch):
    assert len(PeriodDummies.find(model(terms)._design).constants) == 5
    found = figures(terms, family=family, **assume)
    monkeypatch.setattr(PeriodDummies, "find", lambda design: None)
    assert_allclose(found, figures(terms, family=family, **assume), rtol=1e-7)


def test_a_column_is_no_dummy_if_one_row_differs():
    design = model("x + TimeEffects")._design
    for row in (0, 100):
        X = design.X.copy("F")
        X[row, 2] += 1e-9
        assert PeriodDummies.find(replace(design, X=X)).first == 3


def test_a_poisson_intercept_is_integrated_on_pooled_rows(monkeypatch):
    found = figures("x + age", family="poisson", **WEIGHTS)
    monkeypatch.setattr(normal._Rows, "_pooled", lambda rows, profile: rows)
    assert_allclose(found, figures("x + age", family="poisson", **WEIGHTS), rtol=1e-6)


@pytest.mark.parametrize("n_periods", [2, 3, 4, 5])
def test_the_dummy_of_a_period_without_rows_is_not_estimated(n_periods):
    design = model("x + TimeEffects")._design
    early = design.take_rows(design.period < n_periods)
    bread = FixedEffects(early, Gaussian()).plain.profile.bread
    assert np.count_nonzero(bread.diagonal()) == n_periods


def test_a_sample_of_levels_never_hides_a_spanned_column(monkeypatch):
    monkeypatch.setattr(levels, "_SAMPLED_ROWS", 80)
    assert model("x + w", absorb="age")._design.x_names == ("x", "w")
    assert model("x + I(age**2)", absorb="age")._design.x_names == ("x",)
