"""The likelihood-ratio test, for a fit that is a special case of another."""

from typing import NamedTuple

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray
from grouppanel.mixed.record import Fit
from grouppanel.mixed.solver.blocks import cov_entries
from grouppanel.panel.design import Design
from grouppanel.panel.rank import Span


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test, in the order in which statsmodels returns one."""

    statistic: float
    pvalue: float
    df: int


def count_parameters(design: Design, fit: Fit) -> int:
    """Return the number of fixed coefficients and variance parameters."""
    marks = fit.has_variance
    variances = 1 if marks is None else int(marks.sum()) + (not marks.all())
    absorbed = design.n_units if design.entity_effects else 0
    entries = len(cov_entries(design.blocks)[0])
    return len(design.x_names) + absorbed + entries + variances


def _spans(design: Design, wide: FloatArray, narrow: FloatArray) -> bool:
    """Return whether every column of `narrow` is a combination of those of `wide`."""
    span = Span([*wide.T, *narrow.T], design.starts if design.entity_effects else None)
    kept = span.independent(range(wide.shape[1] + narrow.shape[1]))
    return all(column < wide.shape[1] for column in kept)


def _same_columns(first: Design, second: Design) -> bool:
    return sorted(first.x_names) == sorted(second.x_names) and all(
        np.allclose(first.X[:, j], second.X[:, second.x_names.index(name)], 1e-10, 0.0)
        for j, name in enumerate(first.x_names)
    )


def likelihood_ratio(
    full: Design, full_fit: Fit, small: Design, small_fit: Fit
) -> LikelihoodRatio:
    """Test the small fit against the full one, if their ratio is a test."""
    from scipy.special import chdtrc

    methods = full_fit.options.method, small_fit.options.method
    if methods not in (("reml", "reml"), ("ml", "ml")):
        raise PanelDataError(
            "A likelihood-ratio test needs both fits by method='ml', or both by "
            f"method='reml', not {methods[0]!r} and {methods[1]!r}."
        )
    same_units = np.array_equal(full.starts, small.starts)
    if not (same_units and np.array_equal(full.y, small.y)):
        raise PanelDataError(
            f"The fits have different outcomes, units or rows ({full.n_rows:,} and "
            f"{small.n_rows:,}). Fit both to the same rows, with the same time=."
        )
    if full.unit_weights is not None or small.unit_weights is not None:
        raise PanelDataError(
            "With unit_weights= the likelihood ratio is not chi-squared. Use f_test."
        )
    first, second = (1.0 if d.weights is None else d.weights for d in (full, small))
    if not np.allclose(first, second):
        raise PanelDataError("The fits have different weights. Give both the same.")
    if full.entity_effects != small.entity_effects:
        raise PanelDataError(
            "Only one fit has EntityEffects, so the likelihoods are of different data."
        )
    if methods[0] == "reml" and not _same_columns(full, small):
        raise PanelDataError(
            "Restricted likelihoods of different fixed parts cannot be compared. Fit "
            "both with method='ml', or use f_test."
        )
    blocks_nest = all(
        any(_spans(full, full.Z[:, wide], small.Z[:, block]) for wide in full.blocks)
        for block in small.blocks
    )
    variances_nest = np.any(full_fit.has_variance) or not np.any(small_fit.has_variance)
    if not (blocks_nest and variances_nest and _spans(full, full.X, small.X)):
        raise PanelDataError(
            "The restricted fit is not a special case of this one. Call the test on "
            "the larger model, or compare models that are not nested by aic or bic."
        )
    df = count_parameters(full, full_fit) - count_parameters(small, small_fit)
    if df <= 0:
        raise PanelDataError(
            "The two fits are the same model: there is nothing to test."
        )
    statistic = max(2 * (full_fit.llf - small_fit.llf), 0.0)
    return LikelihoodRatio(statistic, float(chdtrc(df, statistic)), df)
