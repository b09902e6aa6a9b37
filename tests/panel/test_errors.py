"""Bad input names its cause, in every class."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from tests.common import FORMULA, GROUPED, fit


def spoil(column, value):
    def change(data):
        values = data[column].astype(str if isinstance(value, str) else float)
        return data.assign(**{column: values.where(data.index != 3, value)})

    return change


@pytest.mark.parametrize("column", ["y", "x"])
@pytest.mark.parametrize("text", ["1,5", "1,234.5", "12%", ".", "n/a"])
def test_numbers_held_as_text(name, data, column, text):
    with pytest.raises(gp.PanelDataError, match=f"'{column}'.*{re.escape(repr(text))}"):
        fit(name, spoil(column, text)(data))


def test_c_says_that_categories_are_meant(data):
    data["d"] = data.d.astype(str)
    with pytest.raises(gp.PanelDataError, match=r"C\(d\)"):
        fit("GFE", data)
    assert "C(d)[T.1]" in fit("GFE", data, "y ~ C(d) + (1 | id)").params
    assert "d[T.1]" in fit("GFE", data.astype({"d": "category"})).params


BAD = {
    "x is infinite": (spoil("x", np.inf), FORMULA, {}),
    r"log\(w\) is infinite.*-inf": (spoil("w", 0.0), "y ~ log(w) + (1|id)", {}),
    r"log\(w\) is infinite": (spoil("w", 0.0), "y ~ diff(log(w)) + (1|id)", {}),
    r"center\(x\) is infinite.* 1 row": (
        spoil("x", np.inf),
        "y ~ center(x) + (1|id)",
        {},
    ),
    "'w' holds numbers as text": (spoil("w", "."), "y ~ log(w) + (1|id)", {}),
    "id=1, year=2001": (spoil("year", 2001), FORMULA, {}),
    "No rows are left.*x in 240": (lambda d: d.assign(x=np.nan), FORMULA, {}),
    "no rows": (lambda d: d[:0], FORMULA, {}),
    "y is constant": (lambda d: d.assign(y=1.5), FORMULA, {}),
    "3 categories": (None, "sector ~ x + (1|id)", {}),
    "'secter'.*'sector'": (None, "y ~ secter + (1|id)", {}),
    "'ID'.*'id'": (None, "y ~ x + (1|ID)", {}),
    "'yaer'.*'year'": (None, FORMULA, {"time": "yaer"}),
    "'tme'.*'time'": (None, FORMULA, {"tme": "year"}),
    "'rase'.*'raise'": (None, FORMULA, {"missing": "rase"}),
    r"y ~ x \+ \(1 \| id\)": (None, "y ~ x", {}),
    r"lag\(x\) needs.*time=": (None, "y ~ lag(x) + (1|id)", {"time": None}),
    "2 columns named 'x'": (lambda d: pd.concat([d, d.x], axis=1), FORMULA, {}),
    "holds dates": (lambda d: d.assign(x=pd.to_datetime(d.year)), FORMULA, {}),
    "among numeric ids": (spoil("id", "."), FORMULA, {}),
    "pandas or polars": (lambda d: d.to_numpy(), FORMULA, {}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(name, data, message):
    change, formula, options = BAD[message]
    with pytest.raises(gp.PanelDataError, match=message):
        fit(name, change(data) if change else data, formula, **options)


@pytest.mark.parametrize("name", GROUPED)
def test_a_grouped_model_needs_a_varying_term(name, data):
    with pytest.raises(gp.PanelDataError, match="the bar"):
        fit(name, data, "y ~ x + (0 | id)")


@pytest.mark.parametrize("name", ["MixedCoefREML", "GRE"])
def test_variances_that_the_data_cannot_give(name, data):
    with pytest.raises(gp.PanelDataError, match="the outcome exactly"):
        fit(name, data, "y ~ I(2 * y) + (1 | id)")
    with pytest.raises(gp.PanelDataError, match="has one row"):
        fit(name, data[data.year == 2001])


@pytest.mark.parametrize("name", GROUPED)
def test_bad_options_of_the_grouped_models(name, data):
    with pytest.raises(gp.PanelDataError, match=r"41.*40"):
        fit(name, data, fit_options={"n_groups": 41})
    with pytest.raises(gp.PanelDataError, match=r"'ngroups'.*'n_groups'"):
        fit(name, data, fit_options={"ngroups": 2})
    with pytest.raises(gp.PanelDataError, match=r"Pass it to fit\(\)"):
        fit(name, data, n_groups=2)
    option = "loss" if name == "QuasiBayesGrouped" else "family"
    for family in ("logit", "poisson"):
        with pytest.raises(gp.PanelDataError, match="outcome 'y'"):
            fit(name, data, **{option: family})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ C(row) + (1 | id)", r"Columns in the design.*C\(row\)"),
        ("y ~ C(a):C(b) + (1 | id)", "Columns in the design"),
        ("y ~ 1 + (0 + C(a) | id)", "vary across units"),
    ],
)
def test_a_design_past_the_limits_is_refused_before_it_is_allocated(formula, message):
    row = np.arange(60_000)
    data = pd.DataFrame({"y": row % 7, "id": row // 600, "row": row})
    data = data.assign(a=row % 150, b=row % 151)
    tracemalloc.start()
    try:
        with pytest.raises(gp.PanelDataError, match=message):
            gp.GFE.from_formula(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
