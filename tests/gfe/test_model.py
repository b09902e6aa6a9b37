"""The interface: options, errors, the summary and prediction."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.panel.scaling import Scaling
from tests import figures
from tests.grouping.panels import grouped_panel

PANEL = grouped_panel()
SCORES = PANEL.groupby("id")[["x"]].mean()


def model(formula="y ~ x + (1 | id)", data=PANEL, time="t", **options):
    return gp.GFE.from_formula(formula, data, time=time, **options)


@pytest.mark.parametrize(
    ("assumed", "options", "message"),
    [
        ({"family": "logti"}, {}, "Did you mean 'logit'"),
        ({"family": "logit"}, {}, "must be 0 or 1"),
        ({"exposure": "size"}, {}, "exposure= applies only with family='poisson'"),
        ({"moments": "mean"}, {}, "Did you mean 'means'"),
        ({"moments": "y + nope"}, {}, "no column 'nope'"),
        ({"moments": "t"}, {}, "nothing to classify"),
        ({"moments": "paths", "time": None}, {}, "needs time="),
        ({"moments": SCORES.iloc[1:]}, {}, "no value for 1 of the 60 units"),
        ({"moments": SCORES.assign(name="a")}, {}, "'name' holds values"),
        ({"moments": SCORES.assign(x=np.inf)}, {}, "[Ii]nfinite"),
        ({"moments": np.ones(3)}, {}, "a row for each of the 60"),
        ({"moments": SCORES}, {"bias_correction": "jackknife"}, "rows of measurements"),
        ({"moments": "ecdf"}, {"method": "double"}, "method='double'"),
        ({"formula": "y ~ x + EntityEffects + (1 | id)"}, {}, "slope|EntityEffects"),
        (
            {"formula": "binary ~ EntityEffects + (0 + x | id)", "family": "logit"},
            {},
            "Only the Gaussian",
        ),
        ({"time": None}, {"bias_correction": "jackknife"}, "needs time="),
        (
            {"data": PANEL.query("t < 3")},
            {"bias_correction": "jackknife"},
            "at least 4",
        ),
        ({"data": PANEL.query("t == 0")}, {}, "Give a number for n_groups"),
        ({}, {"n_groups": 61}, "more groups than the 60 units"),
        ({}, {"n_groups": 2.5}, "whole number"),
        ({}, {"n_groups": "icl"}, "not one of"),
        ({}, {"xi": 0}, "xi=0"),
        ({}, {"n_groups": 3, "xi": 0.5}, "xi= does not apply"),
        ({}, {"n_groups": 3, "max_groups": 5}, "max_groups= does not apply"),
        ({}, {"method": "joint", "iterate": 1}, "iterate= does not apply"),
        ({}, {"n_boot": 9}, "n_boot= does not apply"),
        ({}, {"groups": "group", "method": "joint"}, "method= does not apply"),
        ({}, {"groups": "group", "n_groups": 2}, "groups= has 3"),
        ({}, {"groups": {0: "a", 1: "b"}}, "no label for 58"),
        ({}, {"groups": "x"}, "constant within units"),
    ],
)
def test_bad_input_names_its_cause(assumed, options, message):
    with pytest.raises(gp.PanelDataError, match=message):
        model(**assumed).fit(**options)


def test_falling_short_of_the_groups_asked_for_is_a_warning():
    with pytest.warns(gp.PanelWarning, match="not the 12 asked for"):
        assert model("binary ~ (1 | id)").fit(12).n_groups <= 7
    with pytest.warns(gp.PanelWarning, match="more than max_groups=2"):
        assert model().fit(xi=0.1, max_groups=2).n_groups == 2


def test_a_coefficient_that_some_resamples_lose_is_a_warning():
    data = PANEL.assign(rare=PANEL["z"] * (PANEL["id"] == 0))
    with pytest.warns(gp.PanelWarning, match="resamples cannot estimate rare"):
        res = model("y ~ x + rare + (1 | id)", data).fit(
            groups="group", cov_type="bootstrap", n_boot=10
        )
    assert np.isfinite(res.bse).all()


def test_an_exact_fit_and_a_huge_level_are_fitted():
    exact = model(data=PANEL.assign(y=PANEL["x"] + PANEL["group"]))
    res = exact.fit(method="joint", max_groups=5, n_starts=3)
    assert (res.n_groups, res.ssr) == (3, pytest.approx(0, abs=1e-18))
    shifted = model(data=PANEL.assign(y=PANEL["y"] + 1e10)).fit(3)
    assert shifted.converged
    assert shifted.bse["x"] == pytest.approx(model().fit(3).bse["x"], rel=1e-4)


def test_arrays_give_the_formulas_fit():
    ones = np.ones(len(PANEL))
    arrays = gp.GFE(PANEL["y"], PANEL[["x"]], ones, PANEL["id"], PANEL["t"]).fit()
    assert arrays.groups.equals(model().fit().groups)
    assert arrays.bse["x"] == pytest.approx(model().fit().bse["x"])


def test_a_group_for_each_unit_is_fixed_effects():
    res = model().fit(60)
    within = PANEL[["x", "y"]] - PANEL.groupby("id")[["x", "y"]].transform("mean")
    slope = within["x"] @ within["y"] / (within["x"] @ within["x"])
    assert res.params["x"] == pytest.approx(slope) and np.isfinite(res.bse).all()
    assert res.group_bse.isna().all().all()


@pytest.mark.parametrize(("y", "family"), [("y", "gaussian"), ("binary", "logit")])
def test_a_new_unit_gets_the_average_prediction(y, family):
    res = model(f"{y} ~ x + (1 + z | id)", family=family).fit(4)
    everyone = pd.DataFrame({"id": [*range(60), -5], "x": 0.3, "z": 1.0})
    predicted = res.predict(everyone)
    assert predicted.iloc[-1] == pytest.approx(predicted.iloc[:-1].mean())
    assert_allclose(res.predict(PANEL), res.fittedvalues)


@pytest.mark.parametrize(
    ("assumed", "options"),
    [
        ({}, {"bias_correction": "jackknife", "iterate": 1, "n_groups": 3}),
        ({"moments": SCORES}, {"n_groups": 2, "cov_type": "bootstrap", "n_boot": 4}),
        ({"moments": "y + x:z"}, {"method": "double"}),
        ({"formula": "y ~ x + (0 + C(t) | id)"}, {"method": "joint", "max_groups": 3}),
        ({"formula": "count ~ x + (1 | id)", "family": "poisson"}, {"groups": "group"}),
    ],
)
def test_a_saved_or_pickled_result_reads_as_before(assumed, options, tmp_path):
    res = model(**assumed).fit(**options)
    res.save(tmp_path / "fit.gp")
    assert max(map(len, str(res.summary()).splitlines())) <= 88
    for copy in (gp.load(tmp_path / "fit.gp"), pickle.loads(pickle.dumps(res))):
        assert str(copy.summary()) == str(res.summary())
        assert copy.selection.equals(res.selection)
        assert copy.predict(PANEL).equals(res.predict(PANEL))
        assert copy.get_margeff().bse.equals(res.get_margeff().bse)


@pytest.mark.parametrize("method", ["two-step", "double"])
def test_a_loaded_result_does_not_depend_on_the_centring(method, monkeypatch):
    data = PANEL.assign(x=PANEL["x"] + 5, z=PANEL["z"] + 2)
    built = model("count ~ x + z + (1 + z | id)", data, family="poisson")
    options = {"n_groups": 2, "method": method, "bias_correction": "jackknife"}
    res = built.fit(**options)
    res.save("fit.gp")
    expected, grouped = figures.read_all(res, data[:3]), Scaling.grouped

    def otherwise(design):
        usual = grouped(design)
        return replace(usual, shift=usual.shift / 2, scale=usual.scale * 3)

    monkeypatch.setattr(Scaling, "grouped", otherwise)
    for other, rtol in (gp.load("fit.gp"), 1e-12), (built.fit(**options), 1e-5):
        for name, found in figures.read_all(other, data[:3]).items():
            assert_allclose(found, expected[name], rtol, 1e-10, err_msg=name)


def test_the_selection_plot_of_double_gfe_counts_classes():
    for method, labels in [
        ("double", ("Number of classes", "Classification loss")),
        ("two-step", ("Number of groups", "Classification loss")),
    ]:
        (ax,) = model().fit(method=method).plot_selection().axes
        assert (ax.get_xlabel(), ax.get_ylabel().removesuffix(" (log scale)")) == labels
