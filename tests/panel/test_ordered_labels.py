"""Ordered labels compare by their order, whatever else a term holds."""

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from grouppanel.panel.build import build_design


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    grade = pd.Categorical.from_codes(rng.integers(3, size=60), ["low", "mid", "high"])
    columns = {"y": rng.normal(size=60), "d": rng.random(60) > 0.5}
    return pd.DataFrame({"id": np.arange(60) // 3, "a": grade.as_ordered(), **columns})


@pytest.mark.parametrize("term", ['d & (a > "low")', '(a >= "mid") & (d | d)'])
def test_beside_a_condition(term, data):
    design = build_design(f"y ~ I({term}) + (1 | id)", data)
    assert design.X[:, 1].tolist() == (data.d & (data.a != "low")).tolist()


def test_a_label_that_the_column_lacks_is_refused(data):
    with pytest.raises(gp.PanelDataError, match="cannot be computed"):
        build_design('y ~ I(a > "lwo") + (1 | id)', data)
