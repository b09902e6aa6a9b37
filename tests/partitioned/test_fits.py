"""A fit of a Dask frame equals that of the same rows in pandas, warnings and all."""

import pytest

import grouppanel as gp
from tests.partitioned.common import (
    ORDERS,
    assert_close,
    assert_same_fit,
    split,
    with_warnings,
)

SLOPES = "y ~ x + u + (1 + x | id)"
LEVELS = "y ~ x + school + (1 | id)"
DYNAMIC = "y ~ lag(y) + x + (1 | id)"
ABSORBED = "y ~ x + u + EntityEffects + (0 + x | id)"
TIMED, SAMPLED = {"time": "year"}, {"unit_weights": "sampled"}
WEIGHTED = {"weights": "size"}
SHORT = {"draws": 100, "burn": 50, "chains": 2}
CALIBRATED = SHORT | {"n_boot": 20, "max_groups": 4}

MIXED = [
    (SLOPES, {}, {}),
    (SLOPES, TIMED, {"method": "ml", "ddf": "satterthwaite"}),
    (SLOPES, {"variance": "unit"}, {}),
    (SLOPES, {}, {"method": "em"}),
    ("y ~ treated + (1 + treated | id)", {}, {"method": "swamy"}),
    (SLOPES, {}, {"method": "mg"}),
    (SLOPES, WEIGHTED, {}),
    (SLOPES, WEIGHTED | SAMPLED, {"cluster": "state"}),
    (SLOPES, {}, {"cov_type": "bootstrap", "n_boot": 5}),
    (ABSORBED, {}, {}),
    ("y ~ x * school + u + TimeEffects + (1 + x || id)", TIMED | WEIGHTED, {}),
    (DYNAMIC, TIMED | {"correlated": True}, {}),
]
GFE = [
    (LEVELS, {}, {}),
    (SLOPES, TIMED, {}),
    ("y ~ treated + (1 + treated | id)", {}, {}),
    (SLOPES, WEIGHTED, {"cov_type": "nonrobust"}),
    (SLOPES, SAMPLED, {"cluster": "state"}),
    ("y ~ x + TimeEffects + (1 | id)", TIMED, {"method": "fixed-effects"}),
    (DYNAMIC, TIMED, {}),
    ("y ~ y_before + x + (1 | id)", TIMED, {}),
    (DYNAMIC, TIMED, {"method": "two-step", "bias_correction": "jackknife"}),
    ("y ~ x + I(year**2) + (1 + x | id)", TIMED, {"method": "two-step"}),
    (SLOPES, {"offset": "u"} | SAMPLED, {"n_groups": 3, "iterate": 2}),
    (ABSORBED, {}, {"n_groups": 3}),
    (SLOPES, {}, {"n_groups": 3, "cov_type": "bootstrap", "n_boot": 5}),
    (SLOPES, WEIGHTED, {"method": "joint", "max_groups": 4, "n_starts": 5}),
    (LEVELS, {}, {"method": "double", "n_groups": 2}),
    (SLOPES, {}, {"groups": "kind"}),
    (SLOPES, {"membership": "school"}, {"n_groups": 3}),
    (SLOPES, WEIGHTED, {"method": "mixture", "max_groups": 3}),
    ("y ~ x + u + (1 | id)", {"instruments": "z + u"}, {}),
    ("y ~ x + (1 + x | id)", {"instruments": "z"}, {"n_groups": 3, "method": "joint"}),
]
GRE = [
    (SLOPES, {}, {"max_groups": 3}),
    (DYNAMIC, TIMED, {"max_groups": 2}),
    (SLOPES, {"variance": "group"} | SAMPLED, {"n_groups": 3, "cluster": "state"}),
    (LEVELS, WEIGHTED, {"n_groups": 1}),
    (ABSORBED, {}, {"n_groups": 2, "method": "vb"}),
    (SLOPES, {"membership": "school"}, {"n_groups": 2}),
]
QUASIBAYES = [
    (SLOPES, {}, CALIBRATED),
    (ABSORBED, WEIGHTED, SHORT | {"n_groups": 3, "learning_rate": 0.2}),
    (DYNAMIC, TIMED | SAMPLED, CALIBRATED | {"cluster": "state"}),
]
CASES = [
    pytest.param(model, *case, list(ORDERS)[j % 3], id=f"{model.__name__}-{j}")
    for model, cases in {
        gp.MixedCoefREML: MIXED,
        gp.GFE: GFE,
        gp.GRE: GRE,
        gp.QuasiBayesGrouped: QUASIBAYES,
    }.items()
    for j, case in enumerate(cases)
]


@pytest.mark.parametrize(("model", "formula", "assumed", "options", "order"), CASES)
def test_equals_the_pandas_fit(panel, model, formula, assumed, options, order):
    data = ORDERS[order](panel)

    def fit(frame):
        return model.from_formula(formula, frame, **assumed).fit(**options)

    expected, its_warnings = with_warnings(lambda: fit(data))
    found, warnings = with_warnings(lambda: fit(split(data)))
    assert warnings == its_warnings
    has_endogenous_slope = assumed.get("instruments") == "z"
    assert_same_fit(found, expected, but=["moments"] * has_endogenous_slope)
    assert_close(found.hausman_test().table, expected.hausman_test().table)
    assert_close(found.hausman_test().pvalue, expected.hausman_test().pvalue)
