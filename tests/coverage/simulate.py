"""Fit each class's default to simulated panels, beside plain fixed effects."""

import re
import warnings

import numpy as np
import pandas as pd

import grouppanel as gp
from tests.coverage.designs import TRUTH

REPLICATIONS = {"GFE": 400, "GRE": 400, "MixedCoefREML": 400, "QuasiBayesGrouped": 100}
FIXED_EFFECTS = "fixed effects"


def fit(estimator, data, formula, family, **options):
    """Return the default fit. The mixed model, which has none, gets `correlated`."""
    if estimator == FIXED_EFFECTS:
        formula = re.sub(r"\(1 \+ .* \|", "(1 |", formula)
        formula = formula.replace("(0 + C(t) |", "TimeEffects + (1 |")
        estimator, options = "GFE", {"method": "fixed-effects"}
    assumed = {
        "MixedCoefREML": {"correlated": True},
        "QuasiBayesGrouped": {"loss": family.replace("gaussian", "squared")},
    }.get(estimator, {"family": family})
    model = getattr(gp, estimator).from_formula(formula, data, time="t", **assumed)
    return model.fit(n_jobs=1, **options)


def replicate(estimator, design, seed, **options):
    """Return a row for each term whose truth is known; none if the class cannot fit."""
    data, formula, family = design(np.random.default_rng([12, seed]))
    if estimator == "MixedCoefREML" and family != "gaussian":
        return []
    if "C(t) |" in formula and estimator not in ("GFE", FIXED_EFFECTS):
        return []  # only GFE's default allows for paths that depend on the regressors
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = fit(estimator, data, formula, family, **options)
    # That some units have no complete row, say, casts no doubt on an interval.
    doubts = "not cover|too small|too short|Far from|biased|on the seed"
    warned = any(re.search(doubts, str(each.message)) for each in caught)
    limits = res.conf_int()
    return [
        {
            "term": term,
            "error": res.params[term] - truth,
            "covers": bool(limits.loc[term, 0] <= truth <= limits.loc[term, 1]),
            "width": limits.loc[term, 1] - limits.loc[term, 0],
            "warned": warned,
        }
        for term, truth in TRUTH.items()
        if term in res.params
    ]


def summarise(rows):
    """Return bias, coverage and width by design, term and class, from `replicate`."""
    rows, keys = pd.DataFrame(rows), ["design", "term", "seed"]
    is_reference = rows.estimator == FIXED_EFFECTS
    reference = rows[is_reference].set_index(keys)[["covers", "width"]]
    rows = rows.join(reference, keys, rsuffix="_fe").astype({"covers_fe": float})
    cells = rows.groupby(["design", "term", "estimator"], sort=False)
    means = cells[
        ["error", "covers", "covers_fe", "width", "width_fe", "warned"]
    ].mean()
    table = {
        "Panels": cells.size(),
        "Bias": means.error.round(3),
        "Coverage": (100 * means.covers).round(1),
        "FE, same panels": (100 * means.covers_fe).round(1),
        "Width / FE": (means.width / means.width_fe).round(2),
        "Warned": (100 * means.warned).round(),
    }
    return pd.DataFrame(table)
