"""Columns from polars, Arrow and Stata, doubtful ids, and other libraries' objects."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm

import grouppanel as gp
from grouppanel.panel.build import build_design
from tests.common import assert_same, fit, panel_of_every_outcome

FORMULA = "y ~ lag(x) + size + (1 | id)"
SIZES, WAVES = ["small", "medium", "large"], list("zyxwvut")
FRAMES = {
    "Arrow table": pa.Table.from_pandas,
    "Arrow dtypes": lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow columns": lambda d: {name: pa.array(d[name]) for name in d},
    "polars": lambda d: to_polars(d),
    "lazy polars": lambda d: to_polars(d).lazy(),
    "polars columns": lambda d: to_polars(d).to_dict(),
}
TIMES = {
    "zoned weekdays": pd.bdate_range("2021-03-26", periods=12, tz="Europe/London"),
    "zoned hours": pd.date_range("2021-10-31", periods=12, freq="h", tz="Europe/Rome"),
    "dates": pd.date_range("2001-01-31", periods=12, freq="ME").date,
    "durations": pd.to_timedelta(range(12), "h"),
    "waves": pd.Categorical(WAVES[:3] + WAVES[4:], WAVES, ordered=True),
}


def to_polars(data):
    ordered = data.select_dtypes("category")
    enums = {name: pl.Enum(list(ordered[name].cat.categories)) for name in ordered}
    return pl.from_pandas(data.astype(dict.fromkeys(enums, str))).cast(enums)


def design_of(data, formula="y ~ x + (1 | id)", **options):
    return build_design(formula, data, **options)


def through_stata(data, labels=None, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("library", FRAMES)
def test_a_frame_gives_the_design_that_it_does_in_pandas(data, library, times):
    step = data.index % len(TIMES[times])
    data = data.assign(
        id=data.index // len(TIMES[times]),
        year=TIMES[times][step],
        size=pd.Categorical.from_codes(data.index % 5 % 3, SIZES, ordered=True),
    )
    found = design_of(FRAMES[library](data), FORMULA, time="year")
    expected = design_of(data, FORMULA, time="year")
    assert found.x_names[-2:] == ("size[T.medium]", "size[T.large]")
    assert found.period_names == expected.period_names
    np.testing.assert_array_equal(found.X, expected.X)


def test_periods_survive_arrow(data):
    data["year"] = pd.PeriodIndex(data.year.astype(str), freq="Y")
    periods = design_of(pa.table(data), time="year").periods
    assert periods.equals(design_of(data, time="year").periods)


def test_new_rows_may_be_in_another_zone_or_library(data):
    data["year"] = TIMES["zoned hours"][data.year - 2001]
    res = fit("MixedCoefREML", data, "y ~ lag(x) + TimeEffects + (1 | id)")
    moved = data.assign(year=data.year.dt.tz_convert("Asia/Tokyo"))[1:6]
    for rows in (moved, pl.from_pandas(moved), moved.astype({"year": str})):
        np.testing.assert_allclose(res.predict(rows), res.fittedvalues[:5])


@pytest.mark.parametrize(
    ("dtype", "start"),
    [
        (pl.UInt64, 2**63),
        (pl.Int64, 2**62),
        (pl.Int128, 0),
        (pl.Int128, 2**100),
        (pl.Decimal(38, 0), decimal.Decimal(2**60)),
    ],
)
def test_long_ids_with_a_null_stay_apart(data, dtype, start):
    ids = pl.Series([None, *(start + int(i) for i in data.id[1:])], dtype=dtype)
    by_formula = design_of(pl.from_pandas(data).with_columns(id=ids))
    exog = pl.DataFrame({"d": data.d}).cast(pl.Int128)
    by_arrays = gp.GFE(data.y, exog, np.ones(240), ids)._design
    for design in (by_formula, by_arrays):
        assert (design.n_rows, design.n_units) == (239, 40)
        assert str(design.units[-1]) == str(start + 40)


def test_a_nested_polars_column_is_named(data):
    nested = pl.from_pandas(data).with_columns(x=pl.concat_arr("x", "w"))
    with pytest.raises(gp.PanelDataError, match=r"'x' holds values such as \["):
        design_of(nested)


def test_values_by_row_or_unit_may_come_from_polars_or_arrow(data):
    res = fit("GFE", data)
    means = data.groupby("id", as_index=False).w.mean()
    for given in (
        pl.Series("w", data.w),
        pa.array(data.w),
        pl.Series("w", means.w),
        pl.from_pandas(data[["w"]]),
        pl.from_pandas(means[::-1]),
    ):
        np.testing.assert_allclose(res.group_summary(given), res.group_summary("w"))
    known = fit("GFE", data, fit_options={"groups": pl.Series(res.groups.to_numpy())})
    assert known.groups.equals(res.groups)


@pytest.mark.parametrize("labels", [{-9: "refused"}, {3: "three", -9: "refused"}])
@pytest.mark.parametrize("term", ["n", "lag(n)", "x:n"])
def test_numbers_with_a_value_label_warn(data, labels, term):
    read = through_stata(data.assign(n=data.index % 7), {"n": labels})
    with pytest.warns(gp.PanelWarning, match="'n'.*convert_categoricals=False"):
        design_of(read, f"y ~ {term} + (1 | id)", time="year")
    assert len(design_of(read, "y ~ C(n) + (1 | id)").x_names) == 7


def test_many_numbers_with_a_value_label_get_the_same_remedy(data):
    read = through_stata(data.assign(n=data.index), {"n": {0: "none"}})
    remedy = "convert_categoricals=False"
    with (
        pytest.warns(gp.PanelWarning, match=remedy),
        pytest.raises(gp.PanelDataError, match=remedy),
    ):
        design_of(read, "y ~ n + (1 | id)")


def test_labels_are_harmless_where_the_numbers_or_the_categories_are_meant(data):
    data["n"] = data.index % 7
    read = through_stata(data, {name: {-9: "refused"} for name in ("id", "year", "n")})
    formula = "n ~ lag(x) + I(year * 2) + (1 | id)"
    found, expected = (design_of(d, formula, time="year") for d in (read, data))
    np.testing.assert_array_equal([found.y, *found.X.T], [expected.y, *expected.X.T])
    declared = data.assign(n=pd.Categorical(data.n))
    assert len(design_of(declared, "y ~ n + (1 | id)").x_names) == 7


def test_statas_missing_values_are_missing(data):
    holed = data.astype({"id": float, "year": "f4"})
    for row, column in enumerate(["y", "x", "id", "year"]):
        holed.loc[7 * row, column] = np.nan
    read = through_stata(holed, convert_missing=True)
    assert_same(fit("MixedCoefREML", read), fit("MixedCoefREML", holed.dropna()))


@pytest.mark.parametrize("dtype", ["f4", "Float32", "f8", "category"])
def test_ids_that_float32_has_merged_warn(data, dtype):
    ids = pd.Series(np.float32(data.id + 123_456_700)).astype(dtype)
    with pytest.warns(gp.PanelWarning, match="'id'.*float32"):
        design_of(data.assign(id=ids))


@pytest.mark.parametrize(("start", "gap"), [(123_456_700.0, 1), (2e7, 1000), (1e6, 2)])
def test_float_ids_that_are_whole_do_not_warn(data, start, gap):
    assert design_of(data.assign(id=start + gap * data.id)).n_units == 40


@pytest.mark.parametrize(
    ("stem", "other", "how"),
    [("Land ", "LAND 1", "case"), ("", "001", "zeros"), ("", "1.0", "zeros")],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_ids_that_may_be_one_warn_and_stay_apart(data, stem, other, how, dtype):
    ids = (stem + data.id.astype(str)).where(data.index > 1, other).astype(dtype)
    with pytest.warns(gp.PanelWarning, match=f"{other!r}.*differ only in {how}"):
        assert design_of(data.assign(id=ids)).n_units == 41


@pytest.mark.parametrize(
    ("estimator", "family", "name"),
    [
        ("GFE", sm.families.Poisson(), "poisson"),
        ("GFE", sm.families.Binomial(sm.families.links.Probit()), "probit"),
        ("GRE", sm.families.Binomial(), "logit"),
        ("GRE", sm.families.Gaussian(), "gaussian"),
        ("QuasiBayesGrouped", sm.families.Gaussian(), "squared"),
    ],
)
def test_a_family_of_statsmodels_is_ours_of_that_link(estimator, family, name):
    option = "loss" if estimator == "QuasiBayesGrouped" else "family"
    model = getattr(gp, estimator).from_formula(
        "binary ~ x + (1 | id)", panel_of_every_outcome(), **{option: family}
    )
    assert model._family.name == name


def test_a_link_that_we_lack_is_refused(data):
    family = sm.families.Binomial(sm.families.links.CLogLog())
    with pytest.raises(gp.PanelDataError, match=r"CLogLog link.*'logit'"):
        gp.GFE.from_formula("d ~ x + (1 | id)", data, family=family)


def test_a_table_with_empty_cells_can_be_bootstrapped(data):
    data["size"] = data.id % 3
    res = fit("MixedCoefREML", data, "y ~ x + size + (1 + x | id)")
    table = res.bootstrap(3, lambda r: r.coefficient_equations(), n_jobs=1)
    np.testing.assert_allclose(np.sort(table.params), np.sort(res.params))


def test_backticked_names_that_differ_in_punctuation_stay_apart(data):
    named = data.rename(columns={"x": "a.b", "w": "a-b"})
    design = design_of(named, "y ~ I(`a.b` - 2 * `a-b`) + (1 | id)")
    np.testing.assert_allclose(design.X[:, 1], data.x - 2 * data.w)
