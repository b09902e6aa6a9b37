"""Frames as users bring them give the clean frame's result, in every class."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import grouppanel as gp
from grouppanel._errors import silenced
from tests.common import QUICK, assert_same, clean_panel, fit, flat


def with_blank_rows(data):
    return data.reindex([*data.index, 900, 901]).sample(frac=1, random_state=1)


SAME = {
    "duplicated index": lambda d: d.set_axis(d.index % 7),
    "MultiIndex": lambda d: d.set_index(["id", "year"]),
    "unit as index": lambda d: d.set_index("id"),
    "polars": pl.from_pandas,
    "string ids": lambda d: d.assign(id="unit" + d.id.astype(str)),
    "digit-string ids": lambda d: d.assign(id=d.id.astype(str)),
    "float ids": lambda d: d.assign(id=d.id.astype(float)),
    "large ids": lambda d: d.assign(id=d.id + 2**62),
    "unused levels": lambda d: d.assign(id=pd.Categorical(d.id, range(99, -5, -1))),
    "blank rows": with_blank_rows,
    "nullable": lambda d: d.convert_dtypes().astype({"d": "boolean"}),
    "Arrow": lambda d: with_blank_rows(d).convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda d: d.astype({"d": "int8", "id": "int8", "x": "f4", "year": "f4"}),
    "objects": lambda d: with_blank_rows(d).astype(object).replace({np.nan: None}),
    "unused junk": lambda d: d.assign(junk=[[1]] * len(d), bad=np.inf, gone=np.nan),
    "dates": lambda d: d.assign(year=pd.to_datetime(d.year.astype(str) + "-12-31")),
}


@pytest.mark.parametrize("case", SAME)
def test_same_result_as_the_clean_frame(name, reference, data, case):
    given = SAME[case](data)
    before = pickle.loads(pickle.dumps(given))
    assert_same(fit(name, given), reference)
    assert given.equals(before)


def test_time_defaults_to_the_second_index_level(name, data):
    formula = "y ~ lag(x) + (1 | id)"
    indexed = fit(name, data.set_index(["id", "year"]), formula, time=None)
    assert_same(indexed, fit(name, data, formula))


def test_row_output_keeps_the_inputs_order_and_index(name, reference, data):
    shuffled = data.sample(frac=1, random_state=0)
    given = shuffled.set_axis(shuffled.index % 7)
    res = fit(name, given)
    assert res.resid.index.equals(given.index)
    np.testing.assert_allclose(res.fittedvalues, reference.fittedvalues[shuffled.index])
    np.testing.assert_allclose(res.fittedvalues + res.resid, given.y)


def test_missing_rows_are_dropped_together_and_counted(name, data):
    holed = data.astype({"id": float, "year": float})
    for row, column in zip([7, 20, 33, 46], ["y", "x", "id", "year"], strict=True):
        holed.loc[row, column] = np.nan
    holed.loc[data.id == 40, "y"] = np.nan
    formula = "y ~ center(x) + d + (1 | id)"
    with pytest.warns(gp.PanelWarning, match="1 unit"):
        res = fit(name, holed.set_axis(data.index % 7), formula)
    assert_same(res, fit(name, holed.dropna(), formula))
    assert "id (1), year (1), y (7), x (1). 1 unit(s)" in flat(res.summary())
    with pytest.raises(gp.PanelDataError, match="'id' is missing in 1 row"):
        fit(name, holed, missing="raise")


def test_missing_raise_sees_through_a_lag(data):
    formula = "y ~ lag(x) + (1 | id)"
    assert fit("GFE", data, formula, missing="raise").nobs == 200
    data.loc[3, "x"] = np.nan
    with pytest.raises(gp.PanelDataError, match="'x' is missing"):
        fit("GFE", data, formula, missing="raise")


def test_polars_nan_and_null_are_both_missing(data):
    x = [np.nan, None, *data.x[2:]]
    given = pl.from_pandas(data).with_columns(x=pl.Series(x))
    assert_same(fit("GFE", given), fit("GFE", data[2:]))


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_text_of_any_dtype_is_a_factor(data, dtype):
    formula = "y ~ sector + (1 | id)"
    res = fit("MixedCoefREML", data.astype({"sector": dtype}), formula)
    assert list(res.params.index) == ["Intercept", "sector[T.mill]", "sector[T.shop]"]


def test_small_integers_do_not_overflow(data):
    data["k"] = (40 * data.w).astype("int8")
    formula = "y ~ k:id + I(k * k) + (1 | id)"
    narrow = fit("MixedCoefREML", data.astype({"id": "int8"}), formula)
    assert_same(narrow, fit("MixedCoefREML", data.astype({"k": float}), formula))


def test_awkward_column_names(name, reference, data):
    names = {"y": "log wage", "x": "é<&_%", "d": "lag", "id": "my id", "year": "time"}
    formula = "`log wage` ~ `é<&_%` + lag + (1 + `é<&_%` | `my id`)"
    res = fit(name, data.rename(columns=names), formula, time="time")
    assert_same(res, reference)
    assert "é&lt;&amp;_%" in res.summary().as_html()
    assert "é<" not in res.summary().as_html()
    assert r"é\textless{}\&\_\%" in res.summary().as_latex()
    assert res.t_test("é<&_% = 0").effect[0] == pytest.approx(res.params.iloc[1])


def test_a_column_named_like_a_function(data):
    renamed = data.rename(columns={"x": "lag", "w": "diff"})
    found = fit("GFE", renamed, "y ~ lag(lag) + diff(diff) + (1 | id)")
    assert_same(found, fit("GFE", data, "y ~ lag(x) + diff(w) + (1 | id)"))


THIN = {
    "units with one row": lambda d: d[(d.id > 8) | (d.year == 2001)],
    "two periods": lambda d: d[d.year <= 2002],
    "x constant in some units": lambda d: d.assign(x=d.x.where(d.id > 15, 1.0)),
}


@pytest.mark.parametrize("case", THIN)
def test_thin_panels_are_fitted(name, data, case):
    res = fit(name, THIN[case](data))
    assert res.n_units == 40
    assert np.isfinite(res.unit_params).all(axis=None) and (res.bse > 0).all()


@pytest.mark.parametrize("name", ["MixedCoefREML", "GRE"])
def test_no_heterogeneity_is_a_boundary_fit_with_a_note(name, data):
    noise = data.y - data.groupby("id").y.transform("mean")
    options = {"n_groups": 1} if name == "GRE" else {}
    res = fit(name, data.assign(y=noise), "y ~ 1 + (1 | id)", fit_options=options)
    assert res.converged and "boundary" in flat(res.summary())


@pytest.mark.parametrize(
    ("recode", "one"),
    [
        (lambda high: high, "True"),
        (lambda high: pd.Categorical.from_codes(high * 1, ["out", "in"], True), "in"),
    ],
)
def test_a_two_valued_outcome_says_which_value_is_one(name, data, recode, one):
    high = data.y + data.w > 3.5
    res = fit(name, data.assign(y=recode(high)), "y ~ x + (1 | id)")
    assert_same(res, fit(name, data.assign(y=high * 1.0), "y ~ x + (1 | id)"))
    assert f"is 1 where y is {one}" in flat(res.summary())


def test_collinear_columns_are_dropped_and_listed(name, reference, data):
    data["twice"] = (2 * data.x + data.d).astype(np.float32)
    with pytest.warns(gp.PanelWarning, match="collinearity.*twice"):
        res = fit(name, data, "y ~ x + d + twice + (1 + x | id)")
    assert_same(res, reference)
    assert "collinearity: twice" in flat(res.summary())


def test_rows_where_a_transform_is_undefined_are_dropped_with_a_warning(data):
    with pytest.warns(gp.PanelWarning, match=r"log\(x \+ 2\) is undefined in"):
        res = fit("GFE", data, "y ~ log(x + 2) + (1 | id)")
    assert res.nobs == (data.x > -2).sum() < len(data)


def test_a_comparison_does_not_hide_a_missing_value(data):
    data.loc[0, "x"] = np.nan
    assert fit("GFE", data, "y ~ I(x > 0) + (1 | id)").nobs == len(data) - 1
    assert fit("GFE", data, "y ~ I(x.fillna(0)) + (1 | id)").nobs == len(data)


def test_ids_that_differ_only_in_spelling_are_one_unit(data):
    ids = data.id.astype(object)
    ids[:2] = [" 1", "1"]
    with pytest.warns(gp.PanelWarning, match="more than one way"):
        assert fit("GFE", data.assign(id=ids)).n_units == 40


@pytest.mark.parametrize("other", ["José\u00a01", "Jose\u0301 1", "José\t1\x00"])
def test_ids_that_look_alike_are_one_unit(data, other):
    ids = ("José " + data.id.astype(str)).where(data.index > 0, other)
    with pytest.warns(gp.PanelWarning, match="'José 1' in more than one way"):
        assert fit("GFE", data.assign(id=ids)).groups.index[0] == "José 1"


def test_arrays_give_the_formulas_result(name, reference, data):
    exog = np.column_stack([np.ones(len(data)), data.x, data.d])
    model = getattr(gp, name)(data.y, exog, exog[:, :2], data.id, data.year)
    with silenced():
        assert_same(model.fit(**QUICK[name]), reference)
    with pytest.raises(gp.PanelDataError, match="exog has 239 rows"):
        getattr(gp, name)(data.y, exog[1:], exog, data.id)


def test_later_changes_to_the_frame_do_not_reach_the_model(name, reference):
    data = clean_panel()
    res = fit(name, data)
    data.loc[:, ["x", "y"]] = 0.0
    np.testing.assert_allclose(res.resid, reference.resid)
    np.testing.assert_allclose(res.get_margeff().params, reference.get_margeff().params)
