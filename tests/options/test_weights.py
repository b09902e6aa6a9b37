"""Weights mean the same in every class."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.common import flat
from tests.options.panels import MODELS, panel_for, with_copies

every_model = pytest.mark.parametrize("name", MODELS)
every_class = pytest.mark.parametrize(
    "name", ["mixed", "gfe", "gre", "quasibayes", "workerfirm"]
)
either = pytest.mark.parametrize("option", ["weights", "unit_weights"])


def assert_within(found, expected, share):
    """Compare coefficients, by a share of their standard errors."""
    gaps = (found.params - expected.params) / expected.bse
    assert (gaps.abs() < share).all(), gaps


@every_model
def test_whole_unit_weights_are_copies_of_the_units(name):
    model = MODELS[name]
    data, options = panel_for(model), {}
    if name in ("gfe-mixture-paths", "gre-correlated"):  # a rule counts the copies
        options = {"n_groups": 2, "max_groups": None}
    if name == "gfe-mixture-paths":
        options["membership"] = "1"
    if name == "gre-poisson":  # its searches end at different local maxima
        options = {"groups": "kind", "n_starts": None}
    if name == "workerfirm":
        options = {"n_groups": 3}
    weighted = model.fit(data, unit_weights="copies", **options)
    copied = model.fit(with_copies(data), **options)
    if model.estimator == "QuasiBayesGrouped":
        assert_within(copied, weighted, 0.6)
    else:
        assert_within(copied, weighted, 2e-3)
    if name in ("workerfirm", "workerfirm-fixed-effects"):
        assert_allclose(weighted.decomposition, copied.decomposition, 1e-8)
    if model.estimator == "MixedCoefREML":
        assert_allclose(weighted.cov_re, copied.cov_re, 1e-3, 1e-6)


@every_model
def test_the_scale_of_weights_changes_nothing(name):
    model, data = MODELS[name], panel_for(MODELS[name])
    given = {"unit_weights": data.copies, "weights": data["size"]}
    if model.likelihood is not None or name == "gfe-mixture-paths":
        del given["weights"]
    first = model.fit(data, **given)
    second = model.fit(data, **{key: 1024.0 * each for key, each in given.items()})
    assert_allclose(second.params, first.params, 1e-9)
    assert_allclose(second.bse, first.bse, 1e-9)
    assert np.isfinite(first.bse).all()
    assert_allclose(second.get_margeff().bse, first.get_margeff().bse, 1e-9)


@every_model
def test_equal_weights_change_nothing(name):
    model, data = MODELS[name], panel_for(MODELS[name]).assign(three=3.0)
    options = {"cov_type": "cluster"} if model.estimator == "MixedCoefREML" else {}
    given = {"unit_weights": "three"} | (
        {} if model.likelihood else {"weights": "three"}
    )
    plain, weighted = model.fit(data, **options), model.fit(data, **given, **options)
    is_sampled = model.estimator == "QuasiBayesGrouped"
    assert_within(weighted, plain, 0.5 if is_sampled else 1e-3)
    assert_allclose(weighted.bse, plain.bse, 0.3 if is_sampled else 1e-3)


@pytest.mark.parametrize(
    "name",
    ["gfe-logit", "gfe-probit", "gre-logit", "gre-probit", "quasibayes-logit"],
)
def test_trials_are_repeated_rows(name):
    model = MODELS[name]
    data = panel_for(model).assign(kind=lambda d: d.id % 2)
    rows = data.loc[data.index.repeat(data.tries)]
    rows = rows.assign(hits=(rows.groupby(level=0).cumcount() < rows.hits) * 1)
    model, options = model._replace(outcome="hits"), {"groups": "kind", "time": None}
    if model.estimator == "GRE":
        options["n_starts"] = None
    counted = model.fit(data, trials="tries", **options)
    repeated = model.fit(rows.reset_index(drop=True), **options)
    is_sampled = model.estimator == "QuasiBayesGrouped"
    assert_within(counted, repeated, 0.5 if is_sampled else 1e-3)
    assert_allclose(counted.bse, repeated.bse, 0.3 if is_sampled else 0.02)
    margins = counted.get_margeff().params, repeated.get_margeff().params
    assert_allclose(*margins, atol=0.01 if is_sampled else 1e-5)


@every_class
@either
def test_a_zero_or_missing_weight_drops_its_rows(name, option):
    model, data = MODELS[name], panel_for(MODELS[name])
    first, second = data.id.unique()[:2]
    weights = data.copies.mask(data.id == first, 0).mask(data.id == second)
    found = model.fit(data.assign(w8=weights), **{option: "w8"})
    expected = model.fit(data[weights > 0], **{option: "copies"})
    assert found.nobs == expected.nobs
    assert_allclose(found.params, expected.params, 1e-8)
    assert "missing value of: w8" in flat(found.summary())
    assert "weight" in flat(found.summary()).split("row(s) dropped as")[1]
    with pytest.raises(gp.PanelDataError, match="w8"):
        model.fit(data.assign(w8=weights), missing="raise", **{option: "w8"})


@every_class
@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("weights", -1.0, "negative"),
        ("unit_weights", -1.0, "negative"),
        ("weights", np.inf, "infinite"),
        ("unit_weights", 2.0, "constant within units"),
        ("weights", "heavy", "numbers"),
    ],
)
def test_a_bad_weight_is_refused(name, option, value, message):
    model, data = MODELS[name], panel_for(MODELS[name])
    weights = pd.Series([value] + [1.0] * (len(data) - 1), data.index)
    with pytest.raises(gp.PanelDataError, match=message):
        model.fit(data.assign(bad=weights), **{option: "bad"})


@pytest.mark.parametrize("name", ["mixed", "gfe", "gre", "workerfirm"])
def test_sampling_weights_imply_robust_errors(name):
    model, data = MODELS[name], panel_for(MODELS[name])
    assert model.fit(data, unit_weights="copies").cov_type == "cluster"
    with pytest.raises(gp.PanelDataError, match="robust errors"):
        model.fit(data, unit_weights="copies", cov_type="nonrobust")


@pytest.mark.parametrize("name", ["gfe-logit", "gre-logit", "gfe-mixture-poisson"])
def test_margins_and_shares_are_those_of_the_copies(name):
    model, data = MODELS[name], panel_for(MODELS[name])
    weighted, copied = (
        model.fit(data, unit_weights="copies"),
        model.fit(with_copies(data)),
    )
    assert_allclose(weighted.get_margeff().params, copied.get_margeff().params, 1e-4)
    new = data.head(3).assign(id=-1)
    assert_allclose(weighted.predict(new), copied.predict(new), 1e-4)


@every_class
def test_arrays_take_weights_too(name):
    model, data = MODELS[name], panel_for(MODELS[name])
    data = data.assign(Intercept=1.0)
    expected = model.fit(data, weights="size", unit_weights="copies")
    given = {"weights": data["size"].to_numpy(), "unit_weights": data.copies}
    third = data[["Intercept", "x"]], data.id
    columns = data[["Intercept", "x", "w"]]
    if name == "workerfirm":
        third, columns = (data.id, data.firm), data[["x", "w"]]
    built = model.cls(data.y, columns, *third, data.year, **given)
    found = built._estimate(expected._fit.options, gp.base.options.Run(0))
    assert_within(found, expected, 0.5 if name == "quasibayes" else 1e-4)
