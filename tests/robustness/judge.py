"""Fit a random design, and say whether the user was told all that went wrong."""

import re
import time
import traceback
import warnings

import numpy as np

import grouppanel as gp
from tests.robustness.designs import random_case

FITTED, REFUSED = "Converged, with finite errors", "Refused, with the cause"
EXPLAINED, UNMIXED = (
    "An error is not finite, with the cause",
    "Finite errors, and a warning of short chains",
)
STOPPED, SILENT, CRASHED = (
    "Did not converge, with the cause",
    "Unexplained",
    "Traceback",
)
FAILURES = SILENT, CRASHED

# What a note or a warning says when it gives the reason for a missing error.
CAUSES = re.compile(
    "predicted perfectly|because of collinearity|cannot identify|do not determine"
    "|too few for|one row a unit|A mean has no standard error|Far from zero"
)
STOPS = "too few for|Separation:|variance is zero|no proper maximum|Far from zero"


def _outcome(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", gp.PanelWarning)
        cls = getattr(gp, case.estimator)
        model = cls.from_formula(case.formula, case.data, time="year", **case.assumed)
        res = model.fit(n_jobs=1, **case.options)
        summary = " ".join(str(res.summary()).split())
        res.predict(case.data.head(3))
    said = [str(each.message) for each in caught]
    lacking = list(res.params.index[~np.isfinite(res.params + res.bse)])
    is_sampler = case.estimator == "QuasiBayesGrouped"
    if not res.converged and not (is_sampler and lacking):
        stops = [w for w in caught if issubclass(w.category, gp.ConvergenceWarning)]
        if not stops:
            return SILENT, "no ConvergenceWarning"
        is_told = re.search(STOPS, " ".join([*said, summary]))
        return UNMIXED if is_sampler else STOPPED if is_told else SILENT, " ".join(said)
    if not lacking:
        return FITTED, ""
    notes = summary.partition("[1] ")[2]
    is_told = CAUSES.search(" ".join([*said, notes]))
    return EXPLAINED if is_told else SILENT, f"{lacking}: {notes}"


def judge(number):
    """Return what came of the design with this number."""
    case, start = random_case(number), time.perf_counter()
    try:
        outcome, detail = _outcome(case)
    except gp.PanelDataError as error:
        outcome, detail = REFUSED, str(error)
    except Exception:
        outcome, detail = CRASHED, traceback.format_exc()
    return {
        "number": number,
        "estimator": case.estimator,
        "outcome": outcome,
        "seconds": time.perf_counter() - start,
        "case": str(case),
        "detail": detail,
    }
