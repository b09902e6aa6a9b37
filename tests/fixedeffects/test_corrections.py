"""The analytical correction and the jackknife, of coefficients and of averages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import logistic, norm

import grouppanel as gp
from tests.common import flat
from tests.coverage import designs
from tests.fixedeffects.panels import fixed_effects, related_panel

BINARY = "binary ~ x + z + (1 | id)"
# A link's distribution, and the first two derivatives of its density over the density.
LINKS = {
    "logit": (logistic, lambda e, p: 1 - 2 * p, lambda e, p: 1 - 6 * p * (1 - p)),
    "probit": (norm, lambda e, p: -e, lambda e, p: e**2 - 1),
}


def by_row(res, data, family):
    """Return the informative rows, with their index, density and expected weight."""
    rows = data.assign(index=res.predict(which="linear"))
    rows = rows[np.isfinite(rows["index"])]
    link, first, second = LINKS[family]
    index = rows["index"]
    chance, density = link.cdf(index), link.pdf(index)
    return rows.assign(
        density=density,
        weight=density**2 / (chance * link.sf(index)),
        first=first(index, chance),
        second=second(index, chance),
    )


@pytest.mark.parametrize("family", LINKS)
def test_the_analytical_correction_is_fernandez_vals(family):
    data = related_panel(n_units=100, gaps=0.1)
    plain = fixed_effects(BINARY, data, family)
    res = fixed_effects(BINARY, data, family, bias_correction="analytical")

    def total(rows, values):
        return values.groupby(rows.id).transform("sum")

    rows = by_row(plain, data, family)
    weight, X = rows.weight, rows[["x", "z"]]
    X = X - total(rows, X.mul(weight, axis=0)).div(total(rows, weight), axis=0)
    bias = -0.5 * X.T @ (weight * rows["first"] / total(rows, weight))
    expected = plain.params[1:] - np.linalg.solve(X.T * weight @ X, bias)
    assert_allclose(res.params[1:], expected, rtol=1e-6)
    assert_allclose(res.params_uncorrected, plain.params)

    rows = by_row(res, data, family)
    mass = total(rows, rows.weight)
    drift = -0.5 * total(rows, rows.weight * rows["first"]) / mass**2
    slopes = rows.density * (1 - rows["first"] * drift - rows.second / (2 * mass))
    expected = res.params[1:] * slopes.sum() / len(data)
    assert_allclose(res.get_margeff().params, expected, rtol=1e-4)


def test_the_default_solves_a_correction_that_one_step_would_overshoot():
    data = related_panel(n_units=1500, n_periods=3)
    data["binary"] = (data.y + data.x > 0) * 1  # the coefficient on x is 1.5
    model = gp.GFE.from_formula("binary ~ x + z + d + (1 | id)", data, family="probit")
    with pytest.warns(gp.PanelWarning, match="may not cover"):
        res = model.fit()
    one_step = model.fit(method="within", bias_correction="analytical")
    assert abs(res.params.x - 1.5) < 0.35 < 1.0 < abs(one_step.params.x - 1.5)
    assert "solved as an equation" in flat(res.summary())


def dynamic(seed=0, n=60, t=11):
    data = designs.short_dynamic(np.random.default_rng(seed), n, t)[0]
    return data.assign(past=data.groupby("id").y.shift()).dropna()


def by_hand(statistic, data):
    position, count = (
        data.groupby("id").cumcount(),
        data.groupby("id").t.transform("size"),
    )
    total = 2 * statistic(data)
    for cut in (count // 2, (count + 1) // 2):
        for half in (position < cut, position >= cut):
            total -= half.mean() / 2 * statistic(data[half])
    return total


@pytest.mark.parametrize("bar", ["(1 | id)", "(1 + past | id)"])
def test_the_jackknife_and_its_errors_match_separate_fits(bar):
    formula, data = f"y ~ past + x + {bar}", dynamic(t=15)
    res = fixed_effects(formula, data, bias_correction="jackknife")
    assert_allclose(
        res.params, by_hand(lambda d: fixed_effects(formula, d).params, data)
    )
    assert_allclose(res.get_margeff().params, res.params[1:], rtol=1e-6)
    assert_allclose(res.get_margeff().bse, res.bse[1:], rtol=0.02)
    draws = np.array(
        [
            fixed_effects(
                formula, data[data.id != i], bias_correction="jackknife"
            ).params
            for i in range(60)
        ]
    )
    assert_allclose(res.bse, draws.std(axis=0) * np.sqrt(59), rtol=0.06)
    assert res.bse["past"] > 1.05 * fixed_effects(formula, data).bse["past"]


def test_what_a_half_cannot_estimate_follows_the_corrected_lag():
    data = dynamic().assign(late=lambda d: 1.0 * ((d.t > 7) & (d.id % 2 == 0)))
    formula = "y ~ past + x + late + TimeEffects + (1 | id)"
    res = fixed_effects(formula, data, bias_correction="jackknife")
    data["rest"] = data.y - data[["past", "x"]] @ res.params[["past", "x"]]
    given = fixed_effects("rest ~ late + TimeEffects + (1 | id)", data)
    assert_allclose(res.params[["Intercept", "late"]], given.params)
    assert "cannot estimate late" in flat(res.summary())


@pytest.mark.parametrize("cov_type", ["robust", "nonrobust"])
def test_errors_by_row_grow_as_the_clustered_ones_do(cov_type):
    def growth(cov_type):
        formula, options = "y ~ past + x + (1 | id)", {"cov_type": cov_type}
        corrected = fixed_effects(
            formula, dynamic(), bias_correction="jackknife", **options
        )
        return (corrected.bse / fixed_effects(formula, dynamic(), **options).bse)[1:]

    assert_allclose(growth(cov_type), growth("cluster"))


def test_the_default_takes_the_noise_out_of_functions_of_the_effects():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(4000), 4)
    y = rng.normal(size=4000)[unit] + rng.normal(size=len(unit))
    model = gp.GFE.from_formula("y ~ (1 | id)", pd.DataFrame({"id": unit, "y": y}))

    def functions(coef):
        return {"square": coef["Intercept"] ** 2, "tail": coef["Intercept"] > 1}

    truth, found = [1, norm.sf(1)], model.fit().average_effect(functions)
    plain = model.fit(method="fixed-effects").average_effect(functions)
    assert (abs(found.params - truth) < 2 * found.bse).all()
    assert (abs(plain.params - truth) > 3 * plain.bse).all()
    assert (found.bse < 2 * plain.bse).all()
