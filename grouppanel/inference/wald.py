"""Wald statistics, their tail probabilities, and statsmodels' test results."""

from typing import TYPE_CHECKING

import numpy as np

from grouppanel._errors import PanelDataError, check_between
from grouppanel._typing import FloatArray
from grouppanel.inference.restrictions import Restrictions
from grouppanel.numerics.elimination import independent_vectors
from grouppanel.numerics.spectral import Spectrum

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def standard_errors(cov: FloatArray) -> FloatArray:
    """Return the root of the diagonal; rounding may have put a zero below zero."""
    return np.sqrt(np.maximum(np.diag(cov), 0.0))


def t_ratios(values: FloatArray, errors: FloatArray) -> FloatArray:
    """Divide, giving NaN where there is no standard error."""
    return values / np.where(errors > 0, errors, np.nan)


def p_values(ratios: FloatArray, df: FloatArray | None) -> FloatArray:
    """Return two-sided p-values from Student's t, or the normal if `df` is None."""
    from scipy import special

    below = -np.abs(ratios)
    return 2 * (special.ndtr(below) if df is None else special.stdtr(df, below))


def intervals(
    values: FloatArray, errors: FloatArray, df: FloatArray | float | None, alpha: float
) -> FloatArray:
    """Return lower and upper limits, as two columns."""
    from scipy import special

    tail = check_between("alpha", alpha, 0, 1) / 2
    half_width = -errors * (
        special.ndtri(tail) if df is None else special.stdtrit(df, tail)
    )
    return np.column_stack([values - half_width, values + half_width])


def percentile_intervals(draws: FloatArray, alpha: float) -> FloatArray:
    """Return equal-tailed limits, as two columns, for each entry of a draw."""
    tail = check_between("alpha", alpha, 0, 1) / 2
    return np.quantile(draws, [tail, 1 - tail], axis=0).reshape(2, -1).T


def combine(matrix: FloatArray, values: FloatArray) -> FloatArray:
    """Multiply, so that an infinite value spoils only the rows that use it."""
    with np.errstate(invalid="ignore"):
        return np.where(matrix != 0, matrix * values, 0.0).sum(axis=1)


def independent_rows(given: Restrictions, errors: FloatArray) -> Restrictions:
    """Drop restrictions that follow from the others; refuse ones that contradict."""
    matrix = given.matrix * np.where(errors > 0, errors, 1.0)
    lengths = np.linalg.norm(matrix, axis=1)
    matrix, values = matrix / lengths[:, None], given.values / lengths
    kept = independent_vectors(matrix.T, np.full(len(matrix), 1e-10))
    implied = matrix @ np.linalg.lstsq(matrix[kept], values[kept])[0]
    contradicts = ~np.isclose(values, implied, rtol=1e-8, atol=1e-8)
    contradicts[kept] = False
    if contradicts.any():
        label = given.labels[contradicts.argmax()]
        raise PanelDataError(f"{label!r} contradicts the other restrictions.")
    labels = [given.labels[i] for i in kept]
    return Restrictions(given.matrix[kept], given.values[kept], labels)


def wald_statistic(gaps: FloatArray, cov: FloatArray) -> float:
    """Return ``gaps' cov^-1 gaps``."""
    if np.isfinite(cov).all():
        root = Spectrum.of(cov).inverse_root(flat=1e-13)
        if root.shape[1] == len(gaps):
            return float(np.sum((gaps @ root) ** 2))
    raise PanelDataError(
        "These restrictions cannot be tested together: their covariance is singular "
        "or unknown. With few units, test fewer at once."
    )


def t_result(
    effects: FloatArray, given: Restrictions, errors: FloatArray, df: FloatArray | None
) -> "ContrastResults":
    """Return one t or z test for each restriction."""
    from statsmodels.stats.contrast import ContrastResults

    ratios = t_ratios(effects - given.values, errors)
    if df is None:
        result = ContrastResults(
            effect=effects, statistic=ratios, sd=errors, distribution="norm"
        )
    else:
        df_denom = df if len(df) > 1 else float(df[0])
        result = ContrastResults(effect=effects, t=ratios, sd=errors, df_denom=df_denom)
    result.c_names = given.labels
    return result


def f_result(statistic: float, df_num: int, df_denom: float) -> "ContrastResults":
    """Return an F test; infinite `df_denom` is the chi-squared limit."""
    from statsmodels.stats.contrast import ContrastResults

    result = ContrastResults(
        F=float(statistic), df_num=df_num, df_denom=float(df_denom)
    )
    if np.isinf(df_denom):
        result.pvalue = chi2_result(statistic * df_num, df_num).pvalue
    result.pvalue = float(result.pvalue)
    return result


def chi2_result(statistic: float, df: int) -> "ContrastResults":
    """Return a chi-squared test."""
    from statsmodels.stats.contrast import ContrastResults

    result = ContrastResults(
        statistic=float(statistic), df_denom=df, distribution="chi2", dist_args=(df,)
    )
    result.pvalue = float(result.pvalue)
    return result
