"""A small run of ``python -m tests.coverage``: the defaults' intervals cover."""

from functools import partial

import pandas as pd
import pytest

from tests.coverage import designs
from tests.coverage.simulate import FIXED_EFFECTS, replicate

SHORT_CHAINS = {
    "draws": 200,
    "burn": 50,
    "chains": 2,
    "thin": 1,
    "n_boot": 10,
    "max_groups": 3,
}


def run(estimator, design, n_panels, **options):
    rows = (replicate(estimator, design, seed, **options) for seed in range(n_panels))
    return pd.DataFrame([row for panel in rows for row in panel])


@pytest.mark.parametrize(
    ("estimator", "design", "n_panels", "options"),
    [
        ("GFE", designs.three_periods, 100, {}),
        ("GFE", designs.constant_regressor, 60, {}),
        ("GFE", designs.unbalanced_dynamic, 50, {}),
        ("GFE", designs.unbalanced_logit, 40, {}),
        ("GFE", designs.three_trends, 30, {"max_groups": 4, "n_starts": 3}),
        ("GRE", designs.unbalanced, 50, {"max_groups": 2}),
        ("QuasiBayesGrouped", partial(designs.three_periods, n=60), 40, SHORT_CHAINS),
    ],
)
def test_a_default_covers_with_intervals_like_those_of_fixed_effects(
    estimator, design, n_panels, options
):
    rows = run(estimator, design, n_panels, **options)
    # That is three standard errors under 95%.
    assert (rows.groupby("term").covers.mean() > 0.95 - 0.65 / n_panels**0.5).all()
    plain = run(FIXED_EFFECTS, design, 20).query("term == 'x'")
    assert rows.query("term == 'x'").width.mean() < 1.2 * plain.width.mean()


@pytest.mark.parametrize(
    ("estimator", "released"),
    [("GFE", {"method": "two-step"}), ("GRE", {"n_groups": "icl", "max_groups": 2})],
)
def test_the_papers_estimators_do_not_cover_there_and_warn(estimator, released):
    rows = run(estimator, partial(designs.three_periods, n=600), 8, **released)
    assert rows.covers.mean() < 0.5 < rows.warned.mean()
