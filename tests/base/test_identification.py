"""Separation and nearly collinear columns, in every class."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import grouppanel as gp
from grouppanel.families.builtin import Logit, Poisson
from grouppanel.families.separation import find_separation
from grouppanel.panel.build import build_design
from tests.common import quietly

SHORT = {"n_groups": 2, "learning_rate": 1.0, "draws": 50, "burn": 30, "chains": 1}
FITS = {
    "within": (gp.GFE, "family", {}),
    "two-step": (gp.GFE, "family", {"n_groups": 2}),
    "mixture": (gp.GFE, "family", {"n_groups": 2, "method": "mixture", "n_starts": 2}),
    "gre": (gp.GRE, "family", {"n_groups": 1}),
    "quasibayes": (gp.QuasiBayesGrouped, "loss", SHORT),
}


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    unit, time = np.indices((50, 6)).reshape(2, -1)
    x, noise = rng.normal(size=(2, len(unit)))
    data = pd.DataFrame(
        {"id": unit, "year": 1980 + time, "centred": time - 2.5, "x": x}
    )
    data["twin"] = x + 1e-4 * noise
    data["gap"] = data.twin - x
    data["f"] = rng.choice(list("abc"), len(unit))
    level = 2.0 * rng.integers(2, size=50) + 0.3 * rng.normal(size=50) - 1
    index = level[unit] + 0.3 * x + 0.2 * noise + 0.2 * time - 0.04 * time**2
    return data.assign(
        gaussian=index + rng.normal(size=len(unit)),
        logit=1 * (index + rng.logistic(size=len(unit)) > 0),
        poisson=rng.poisson(np.exp(index)),
    )


def said(name, family, terms, data):
    cls, option, options = FITS[name]
    model = cls.from_formula(
        f"{family} ~ {terms}", data, time="year", **{option: family}
    )
    with pytest.warns(gp.PanelWarning) as caught:
        res = model.fit(n_jobs=1, **options)
    messages = [str(each.message) for each in caught]
    (message,) = (each for each in messages if "predicted perfectly" in each)
    summary = " ".join(str(res.summary()).split())
    assert message in summary
    assert "perfectly in group" not in summary
    return message


@pytest.mark.parametrize("family", ["logit", "poisson"])
@pytest.mark.parametrize("name", FITS)
def test_a_base_level_without_events_is_named(name, family, panel):
    panel.loc[panel.f == "a", family] = 0
    message = said(name, family, "x + f + (1 | id)", panel)
    assert f"{(panel.f == 'a').sum()} row(s), where f is a," in message
    assert "infinite: Intercept, f[T.b], f[T.c]." in message


@pytest.mark.parametrize("name", FITS)
def test_a_period_without_events_is_named(name, panel):
    panel.loc[panel.year == 1982, "logit"] = 0
    assert "where year is 1982," in said(
        name, "logit", "x + TimeEffects + (1 | id)", panel
    )


def test_a_period_of_the_paths_is_named(panel):
    panel.loc[panel.year == 1982, "poisson"] = 0
    message = said("two-step", "poisson", "x + (0 + C(year) | id)", panel)
    assert (
        "where year is 1982, so these coefficients are infinite: C(year)[1982]."
        in message
    )


def test_a_continuous_regressor_that_separates_is_named(panel):
    panel["logit"] = 1 * (panel.x > 0.2)
    assert "300 row(s), so these coefficients are infinite: Intercept, x." in said(
        "gre", "logit", "x + (1 | id)", panel
    )


def test_a_level_of_censored_spells_is_named(panel):
    data = panel.assign(spell=np.exp(panel.gaussian), ended=1 * (panel.f != "c"))
    model = gp.GRE.from_formula(
        "spell ~ x + f + (1 | id)", data, family="weibull", event="ended"
    )
    with pytest.warns(gp.PanelWarning, match=r"where f is c.*infinite: f\[T.c\]\."):
        model.fit(1, n_jobs=1)


def separated_by_programming(X, y, is_binary):
    """Maximise the number of rows that a direction moves towards their outcome."""
    free = np.ones(len(y), dtype=bool) if is_binary else y == 0
    towards = (np.where(y > 0, 1, -1)[:, None] * X)[free]
    n, p = towards.shape
    found = linprog(
        np.append(np.zeros(p), -np.ones(n)),
        A_ub=np.hstack([-towards, np.eye(n)]),
        b_ub=np.zeros(n),
        A_eq=np.pad(X[~free], [(0, 0), (0, n)]),
        b_eq=np.zeros((~free).sum()),
        bounds=[(None, None)] * p + [(0, 1)] * n,
    )
    rows = np.zeros(len(y), dtype=bool)
    rows[free] = found.x[p:] > 0.5
    return rows


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1e-6, 1.0, 1e9]))
def test_the_separated_rows_are_those_of_linear_programming(seed, is_binary, scale):
    rng = np.random.default_rng(seed)
    n = rng.integers(8, 30)
    data = pd.DataFrame(rng.integers(3, size=(n, 3)), columns=list("abc"))
    data = data.assign(id=np.arange(n) // 2, y=1 * (rng.random(n) < 0.1 + 0.3 * data.a))
    data.loc[:1, "y"] = [0, 1]
    with quietly():
        plain = build_design("y ~ a + b + c + (1 | id)", data)
        design = build_design(
            "y ~ I(a * scale) + b + c + (1 | id)", data, scope=locals()
        )
    found = find_separation(design.grouped(), Logit() if is_binary else Poisson())
    rows = np.zeros(n, dtype=bool) if found is None else found.rows
    assert (rows == separated_by_programming(plain.X, plain.y, is_binary)).all()


def test_a_rare_level_is_found_in_a_large_panel_and_an_outlier_is_not():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(20_000) // 4, "x": rng.normal(size=20_000)})
    data = data.assign(y=1 * (data.x + rng.logistic(size=20_000) > 0), rare=0.0)
    data.loc[5, ["x", "y"]] = 60, 1
    data.loc[[7, 11], ["rare", "y"]] = 1, 0

    def separation(terms):
        design = build_design(f"y ~ {terms} + (1 | id)", data).grouped()
        return find_separation(design, Logit())

    assert separation("x") is None
    assert separation("x + rare").names == ("rare",)


CONDITIONED = [
    (gp.MixedCoefREML, None, {}),
    *[
        (cls, family, options)
        for family in ("gaussian", "logit", "poisson")
        for cls, options in [
            (gp.GFE, {}),
            (gp.GFE, {"n_groups": 2, "method": "mixture", "n_starts": 2}),
            (gp.GRE, {"n_groups": 1}),
        ]
    ],
    (gp.GRE, "gaussian", {"n_groups": 2, "method": "vb", "n_starts": 2}),
]
SAME_MODELS = [
    ("x + year + I(year**2) + (1 | id)", "x + centred + I(centred**2) + (1 | id)"),
    ("year + I(year**2) + (year | id)", "centred + I(centred**2) + (centred | id)"),
    ("x + twin + (1 | id)", "x + gap + (1 | id)"),
]


def check_same_last_coefficient(cls, family, options, formulas, data, **assumed):
    assumed |= {"family": family} if family else {}
    with quietly():
        raw, centred = (
            cls.from_formula(
                f"{family or 'gaussian'} ~ {terms}", data, time="year", **assumed
            ).fit(n_jobs=1, **options)
            for terms in formulas
        )
    assert raw.converged and np.isfinite(raw.bse).all()
    error = centred.bse.iloc[-1]
    assert raw.params.iloc[-1] == pytest.approx(
        centred.params.iloc[-1], abs=0.01 * error
    )
    assert raw.bse.iloc[-1] == pytest.approx(error, rel=0.01)
    name = raw.params.index[-1]
    assert f"Nearly collinear with other terms: {name}," in str(raw.summary())
    assert "Nearly collinear" not in str(centred.summary())


@pytest.mark.parametrize("formulas", SAME_MODELS, ids=["square", "slope", "twin"])
@pytest.mark.parametrize(("cls", "family", "options"), CONDITIONED)
def test_nearly_collinear_columns_fit_as_after_centring(
    cls, family, options, formulas, panel
):
    check_same_last_coefficient(cls, family, options, formulas, panel)


@pytest.mark.parametrize("mean", ["free", "constant", "zero"])
def test_nearly_collinear_columns_beside_paths(mean, panel):
    formulas = [f"x + {term} + (0 + C(year) | id)" for term in ("twin", "gap")]
    check_same_last_coefficient(
        gp.GRE, "gaussian", {"n_groups": 1}, formulas, panel, mean=mean, cov="ar1"
    )


@pytest.mark.parametrize("family", ["gaussian", "logit", "poisson"])
@pytest.mark.parametrize("cls", [gp.GFE, gp.GRE])
def test_a_slope_far_from_zero_is_all_but_an_intercept(cls, family, panel):
    options = {"n_groups": 1} if cls is gp.GRE else {}
    with quietly():
        far, level = (
            cls.from_formula(
                f"{family} ~ u + {bar}", panel.assign(u=panel.x + 3000), family=family
            ).fit(**options)
            for bar in ("(0 + u | id)", "(1 | id)")
        )
    assert far.converged
    assert far.params["u"] == pytest.approx(level.params["u"], abs=0.5 * level.bse["u"])
    assert far.bse["u"] == pytest.approx(level.bse["u"], rel=0.1)


def test_a_far_slope_that_is_held_uncorrelated_warns(panel):
    model = gp.GRE.from_formula("gaussian ~ year + (1 + year || id)", panel)
    with pytest.warns(gp.PanelWarning, match="Far from zero, the effect of year"):
        model.fit(1)
