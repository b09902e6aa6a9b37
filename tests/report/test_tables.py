from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from maketables import ETable
from statsmodels.iolib.summary2 import summary_col

import grouppanel as gp
from grouppanel.report.cells import display_width, escape_latex, number
from tests.common import CLASSES, GROUPED, clean_panel, fit

AWKWARD = "<b>_$x$ & 100% ^{~}|\\ 賃金 " + "long " * 20


@pytest.fixture(scope="module")
def fits():
    return [fit(name, clean_panel()) for name in CLASSES]


def test_summary_fits_the_page_and_escapes_names(name, data):
    data[AWKWARD.strip()] = data.x * 1e-9
    column = f"`{AWKWARD.strip()}`"
    summary = fit(name, data, f"y ~ {column} + (1 + {column} | id)").summary()
    assert max(map(display_width, str(summary).splitlines())) == 88
    page = ElementTree.fromstring(summary._repr_html_())
    assert page.find(".//b") is None and AWKWARD.strip() in "".join(page.itertext())
    latex = summary.as_latex()
    assert escape_latex(AWKWARD.strip()) in latex and "<b>" not in latex


def test_summary_shows_the_estimates(reference):
    line = next(
        row for row in str(reference.summary(0.1)).splitlines() if row[:2] == "d "
    )
    shown = [float(cell) for cell in line.split()[1:]]
    expected = [
        reference.params["d"],
        reference.bse["d"],
        *reference.conf_int(0.1).loc["d"],
    ]
    np.testing.assert_allclose([*shown[:2], *shown[-2:]], expected, atol=5e-5)


def test_latex_escapes():
    assert escape_latex(r"a_b<^{}~\%") == (
        r"a\_b\textless{}\textasciicircum{}\{\}\textasciitilde{}\textbackslash{}\%"
    )


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.12345, "0.1235"),
        (-2.5e-4, "-0.00025"),
        (-3e-7, "-3.00e-07"),
        (1234567, "1,234,567"),
        (np.nan, ""),
    ],
)
def test_no_number_prints_as_zero(value, text):
    assert number(value) == text


def test_compare(fits, data):
    ols = smf.ols("y ~ x + w", data).fit()
    table = gp.compare([*fits, ols], labels={"d": "a_b | <c>"})
    frame = table.as_frame()
    assert frame.loc["x", "(2)"] == f"{fits[1].params['x']:.3f}***"
    assert frame.loc["w"].tolist()[:4] == [""] * 4
    assert frame.loc["Groups"].tolist() == ["", "2", "2", "2", ""]
    assert f"({fits[0].bse['x']:.3f})" in table.as_text()
    assert max(map(len, table.as_text().splitlines())) <= 88
    assert r"| a\_b \| \<c\> |" in table.as_markdown()
    assert "a_b | &lt;c&gt;" in table.as_html()
    assert r"a\_b \textbar{} \textless{}c" in table.as_latex()


def test_compare_options(fits):
    table = gp.compare({"A": fits[0]}, terms=["d"], below="ci", stars=False, digits=2)
    low, high = fits[0].conf_int().loc["d"]
    cells = table.as_frame()["A"].tolist()
    assert cells[1:3] == [f"{fits[0].params['d']:.2f}", f"[{low:.2f}, {high:.2f}]"]
    assert "x" in gp.compare([fits[1].get_margeff()]).as_frame().index
    with pytest.raises(gp.PanelDataError, match="call fit"):
        gp.compare([fits[0].model])


def test_other_packages_tables(fits):
    text = str(summary_col(fits, model_names=CLASSES))
    latex = ETable(fits).make(type="tex")
    for res in fits:
        assert f"{res.params['d']:.4f}" in text
        assert f"{res.params['d']:.3f}" in latex


@pytest.mark.parametrize("name", GROUPED)
def test_group_summary_counts_each_unit_once(name, data):
    data = data[(data.id > 10) | (data.year > 2003)]
    res = fit(name, data)
    by_unit = (
        data.assign(mill=data.sector == "mill").groupby("id")[["w", "mill"]].mean()
    )
    expected = by_unit.groupby(res.groups).mean()
    found = res.group_summary(["w", "sector"])
    np.testing.assert_allclose(found[["w", "sector[mill]"]], expected)
    for given in (data.w, by_unit.w, data[["w"]], by_unit):
        pd.testing.assert_series_equal(res.group_summary(given).w, found.w)
