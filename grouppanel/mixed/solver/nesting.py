"""The likelihood-ratio test, for a fit that is a special case of another."""

from typing import NamedTuple

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray
from grouppanel.mixed.record import Fit
from grouppanel.mixed.solver.blocks import cov_entries
from grouppanel.panel.design import Design
from grouppanel.panel.rank import Span
from grouppanel.panel.within import unit_sums

_Columns = dict[str, FloatArray]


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


def _of_X(design: Design) -> _Columns:
    return dict(zip(design.x_names, design.X.T, strict=True))


def _of_Z(design: Design, block: tuple[int, ...]) -> _Columns:
    return {design.z_names[j]: design.Z[:, j] for j in block}


def _spans(design: Design, wide: _Columns, narrow: _Columns) -> bool:
    """Return whether every column of `narrow` is a combination of those of `wide`."""
    if design.is_condensed:  # two designs' stand-ins do not line up
        return narrow.keys() <= wide.keys()
    columns = [*wide.values(), *narrow.values()]
    span = Span(columns, design.starts if design.entity_effects else None)
    return all(j < len(wide) for j in span.independent(range(len(columns))))


def _agree(first: Design, second: Design, one: FloatArray, other: FloatArray) -> bool:
    """Say whether two designs have a column alike; or else its means and squares."""
    if not first.is_condensed:
        return np.allclose(one, other, 1e-10, 0.0)
    size = np.abs(one).max() or 1.0
    return all(
        np.allclose(
            first.unit_means((one / size) ** k),
            second.unit_means((other / size) ** k),
            1e-9,
            1e-12,
        )
        for k in (1, 2)
    )


def _same_outcomes(first: Design, second: Design) -> bool:
    same_rows = np.array_equal(first.unit_nobs, second.unit_nobs)
    return (
        same_rows
        and first.is_condensed == second.is_condensed
        and _agree(first, second, first.y, second.y)
    )


def _weights(design: Design) -> FloatArray | float:
    """Return the rows' weights; or else each unit's mean weight."""
    if design.weights is None:
        return 1.0
    if design.is_condensed:
        return unit_sums(design.weights, design.starts) / design.unit_nobs
    return design.weights


def _same_columns(first: Design, second: Design) -> bool:
    return sorted(first.x_names) == sorted(second.x_names) and all(
        _agree(first, second, first.X[:, j], _of_X(second)[name])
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
    if not _same_outcomes(full, small):
        raise PanelDataError(
            f"The fits have different outcomes, units or rows ({full.nobs:,} and "
            f"{small.nobs:,}). Fit both to the same rows, with the same time=."
        )
    if full.unit_weights is not None or small.unit_weights is not None:
        raise PanelDataError(
            "With unit_weights= the likelihood ratio is not chi-squared. Use f_test."
        )
    if not np.allclose(_weights(full), _weights(small)):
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
        any(
            _spans(full, _of_Z(full, wide), _of_Z(small, block)) for wide in full.blocks
        )
        for block in small.blocks
    )
    variances_nest = np.any(full_fit.has_variance) or not np.any(small_fit.has_variance)
    if not (blocks_nest and variances_nest and _spans(full, _of_X(full), _of_X(small))):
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
