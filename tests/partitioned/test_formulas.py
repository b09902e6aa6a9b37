"""A formula means on a Dask frame what it means on the whole, and fails alike."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from tests.partitioned.common import ORDERS, assert_close, split, with_warnings

KNOTS = [-1.0, 0.0, 1.0]


def winsorised(values):
    return values.clip(*np.quantile(values, [0.1, 0.9]))


def fitted(terms, data, **options):
    formula = terms if "~" in terms else f"y ~ {terms} + (1 | id)"
    return gp.MixedCoefREML.from_formula(formula, data, **options).fit()


def assert_reads_alike(terms, data, frame=None, **options):
    expected, its_warnings = with_warnings(lambda: fitted(terms, data, **options))
    frame = split(data) if frame is None else frame
    found, warnings = with_warnings(lambda: fitted(terms, frame, **options))
    assert warnings == its_warnings
    assert not isinstance(found, str), found
    for name in ("params", "bse", "llf", "nobs", "unit_params", "resid"):
        assert_close(getattr(found, name), getattr(expected, name), name)
    assert found._design.sample.missing == expected._design.sample.missing
    assert found._design.sample.dropped == expected._design.sample.dropped
    predicted, _ = with_warnings(lambda: (found.predict(data), expected.predict(data)))
    assert_close(*predicted)


@pytest.mark.parametrize(
    ("terms", "order"),
    [
        ("sector * x + C(year)", "by period"),
        ("C(sector, contr.sum) + C(year > 2001) + I(treated == 1)", "by period"),
        ("np.where(year > 2000, 'late', 'early') + pd.cut(u, [-9, 0, 9])", "by period"),
        ("center(year) + scale(x) + standardize(log(size))", "by period"),
        ("poly(year, 3) + poly(x, 2, raw=True)", "by period"),
        ("bs(x, df=5) + bs(u, knots=KNOTS, degree=1)", "by unit"),
        ("cr(x, df=3) - 1 + bs(u, 4, upper_bound=1, extrapolation='clip')", "shuffled"),
        ("I(year - year.min()) + I(x / x.std()) + I(u / np.std(u))", "by period"),
        ("I(x > x.median()) + u.clip(*np.percentile(u, [5, 95]))", "by unit"),
        ("I((x - x[x > 0].mean()) / max(size)) + I(u > u.quantile(0.3))", "shuffled"),
        ("lag(x) + lead(u, 2) + diff(z) + lag(sector)", "shuffled"),
        ("unit_mean(x) + period_mean(u) + center(lag(center(z)))", "by period"),
        ("sqrt(x + 1) + center(x) + poly(u, 2)", "by unit"),
        ("sqrt(year - 1996.5) + center(year) + lag(log(u))", "by period"),
        ("x.fillna(x.mean()) + I(2 * u) + I(u)", "shuffled"),
        ("I(y > 3) ~ x + TimeEffects + (1 | id)", "by period"),
    ],
)
def test_terms_are_those_of_the_whole_frame(panel, terms, order):
    assert_reads_alike(terms, ORDERS[order](panel), time="year")


def spelt_two_ways(data):
    late = data["sector"] + " "
    return data.assign(sector=data["sector"].where(data["year"] < 2000, late))


FRAMES = {
    "text ids": lambda d: d.assign(id="u" + d["id"].astype(str)),
    "ids and times missing": lambda d: d.assign(
        id=d["id"].where(d.index % 50 > 0), year=d["year"].where(d.index % 70 > 1)
    ),
    "dates": lambda d: d.assign(year=pd.to_datetime(d["year"], format="%Y")),
    "quarters as text": lambda d: d.assign(
        year=[f"{2000 + t // 4}Q{t % 4 + 1}" for t in d["year"] - 1990]
    ),
    "declared order": lambda d: d.astype(
        {"sector": pd.CategoricalDtype(["trade", "none", "mining", "banks", "farms"])}
    ),
    "Arrow types": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "two spellings": spelt_two_ways,
    "a unit without rows": lambda d: d.assign(u=d["u"].where(d["id"] != 10)),
    "a partition without rows": lambda d: d.assign(u=d["u"].where(d["year"] > 1995)),
}


@pytest.mark.parametrize("change", FRAMES)
def test_columns_are_read_as_in_the_whole_frame(panel, change):
    data = FRAMES[change](ORDERS["by period"](panel))
    terms = "lag(x) + u + sector" if "text" in change else "x + u + sector"
    assert_reads_alike(terms, data, time="year")


def test_weights_of_zero_drop_their_rows(panel):
    data = panel.assign(size=panel["size"].where(panel["id"] > 170, 0.0))
    assert_reads_alike("center(x)", data, weights="size / size.mean()")


def test_the_unit_may_be_the_index_and_a_partition_empty(panel):
    data = panel[["id", "y", "x", "u"]].set_index("id")
    data = data.assign(u=data["u"].where(data.index > 150, 9.0))
    frame = dd.from_pandas(data, 4)
    assert_reads_alike(".", data[data["u"] < 9], frame[frame["u"] < 9])


def test_parquet_files_with_their_own_categories(panel, tmp_path):
    for year, rows in panel.groupby(panel["year"] // 7):
        rows.astype({"sector": "category"}).to_parquet(tmp_path / f"{year}.parquet")
    frame = dd.read_parquet(tmp_path)
    assert_reads_alike("x + sector", frame.compute(), frame)


def last_and_first(data, column, value):
    changed = data.astype({column: type(value)})
    changed.loc[changed.index[[5, -1]], column] = value
    return changed


BAD = {
    "unknown column": ("xx", None, {}),
    "unknown function": ("lgo(x)", None, {}),
    "no bar": ("y ~ x", None, {}),
    "lag without time": ("lag(x)", None, {}),
    "effects without time": ("x + TimeEffects", None, {}),
    "infinite": ("u", lambda d: last_and_first(d, "u", np.inf), {}),
    "missing": ("x", None, {"missing": "raise"}),
    "undefined": ("log(u)", None, {"missing": "raise"}),
    "numbers as text": ("u", lambda d: d.assign(u=d["u"].round(1).astype(str)), {}),
    "complex": ("u", lambda d: d.assign(u=d["u"] * 1j), {}),
    "dates": ("u", lambda d: d.assign(u=pd.Timestamp("2001")), {}),
    "no complete row": ("u + x", lambda d: d.assign(u=np.nan), {}),
    "no rows": ("x", lambda d: d.iloc[:0], {}),
    "constant outcome": ("u", lambda d: d.assign(y=0.1), {}),
    "labels for outcome": ("sector ~ x + (1 | id)", None, {}),
    "one unit": ("x", lambda d: d.assign(id=1), {}),
    "duplicates": ("x", lambda d: pd.concat([d, d.iloc[[3, 400]]]), {"time": "year"}),
    "time is the unit": ("x", None, {"time": "id"}),
    "unreadable time": ("x", None, {"time": "sector"}),
    "negative": ("u", lambda d: last_and_first(d, "size", -1.0), {"weights": "size"}),
    "zero": ("u", lambda d: d.assign(size=0.0), {"weights": "size"}),
    "varying sampling weights": (
        "u",
        lambda d: ORDERS["by period"](d).pipe(
            lambda d: d.assign(size=np.where(np.arange(len(d)) < len(d) // 3, 1.0, 2.0))
        ),
        {"unit_weights": "size"},
    ),
    "bad degree": ("bs(x, df=1)", None, {}),
    "unknown base": ("C(sector, contr.treatment('shops'))", None, {}),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_gets_the_same_message(panel, case):
    terms, change, options = BAD[case]
    data = panel if change is None else change(panel)
    expected, _ = with_warnings(lambda: fitted(terms, data, **options))
    found, _ = with_warnings(lambda: fitted(terms, split(data), **options))
    assert isinstance(expected, str)
    assert found == expected


@pytest.mark.parametrize(
    "terms",
    [
        "x.rank()",
        "winsorised(u)",
        "I(year - np.ptp(year))",
        "I(x * sector.nunique())",
        "pd.qcut(u, 3)",
        "cr(x, df=3, constraints='center')",
        "lag(u.cumsum())",
    ],
)
def test_refuses_what_no_partition_can_compute(panel, terms):
    frame = split(ORDERS["by period"](panel), 15 if "ptp" in terms else 3)
    with pytest.raises(gp.PanelDataError, match="Make it a column of the frame first"):
        fitted(terms, frame, time="year")
