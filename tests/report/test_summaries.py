"""A summary fits on a screen, leads with what was asked, and names what it cuts."""

import re

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from grouppanel.report.cells import abbreviated
from grouppanel.report.content import Report, Table
from grouppanel.report.summary import Summary
from tests.base.models import MODELS
from tests.common import flat
from tests.report.panels import known_groups


def first_table(res):
    return str(res.summary()).split("=" * 88)[2].split()[0].rstrip(":")


@pytest.mark.parametrize("paths", [False, True])
@pytest.mark.parametrize("n_groups", [2, 20, 200])
def test_a_summary_fits_on_a_screen(n_groups, paths):
    res = known_groups(n_groups, paths)
    lines = str(res.summary()).splitlines()
    assert len(lines) <= 50 + len(res.params) and max(map(len, lines)) <= 88
    assert first_table(res) == "Groups"
    pd.testing.assert_series_equal(
        res.summary().tables[1]["Coef."], res.params, check_names=False
    )
    if n_groups == 200:
        text = flat(res.summary())
        shown = re.search(r"(\d+) of 200 rows.*see group_params, group_bse", text)
        assert sum(line[:1].isdigit() for line in lines) == int(shown[1])
        assert "of one unit have no clustered" in text
        assert ("of 13 columns" in text) == paths
        assert len(res.summary().tables[2]) == 200


@pytest.mark.parametrize(
    ("model", "first"),
    [
        ("mixed", "y"),
        ("gfe", "Groups"),
        ("gfe-within", "y"),
        ("gfe-fixed-effects", "visits"),
        ("gfe-mixture", "Groups"),
        ("gfe-mixture-paths", "y"),
        ("gre", "Groups"),
        ("gre-correlated", "y"),
        ("quasibayes", "Groups"),
        ("workerfirm-auto", "Variance"),
    ],
)
def test_a_summary_leads_with_what_was_asked(model, first):
    res = MODELS[model].fit()
    assert first_table(res) == first
    assert len(str(res.summary()).splitlines()) <= 52 + len(res.params)


def test_minor_tables_go_first_and_notes_never():
    def summary(n_notes):
        frame = pd.DataFrame({"value": np.arange(12.0)})
        tables = [
            Table("", frame[:1]),
            Table("Main", frame, "main_values"),
            Table("Aside", frame, "aside_values", "minor"),
        ]
        return Summary(Report("Title", [], tables, ["Beware."] * n_notes))

    assert "see" not in str(summary(1))
    text = flat(summary(20))
    assert "Not shown: Aside, see aside_values." in text and "main_values" not in text
    text = flat(summary(60))
    assert text.count("Beware.") == 60 and "4 of 12 rows; see main_values" in text
    assert "see" not in summary(60).as_latex()


def test_a_comparison_keeps_its_order_of_terms():
    res = known_groups(2)
    assert gp.compare([res], terms=["w", "Intercept"]).as_frame().index[1] == "w"


def test_abbreviated_names_still_differ():
    names = [f"{'a' * 30}{middle}{'z' * 30}" for middle in "12"]
    assert len(set(abbreviated(names, 20))) == 2
    assert abbreviated(["short", "a" * 40], 13) == ["short", "aaaaaa...aaaa"]
