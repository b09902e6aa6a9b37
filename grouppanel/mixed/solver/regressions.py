"""What rests on one regression for each unit: mean group, Swamy, and the test (53).

In the textbook case every term varies. Here a term outside the bar keeps one
coefficient, estimated within units as in Chamberlain (1992), and the units' own
coefficients are regressed on any unit characteristics.
"""

from dataclasses import dataclass

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.mixed.solver.blocks import block_root, free_entries
from grouppanel.mixed.solver.panel import ScaledPanel, each_product
from grouppanel.mixed.solver.within import ROUNDING, fit_within
from grouppanel.numerics.batches import batches
from grouppanel.numerics.elimination import COLLINEAR, independent_columns
from grouppanel.numerics.spectral import Spectrum
from grouppanel.panel.statistics import stacked_product


def independent(products: FloatArray, sizes: np.ndarray, most: IntArray) -> BoolArray:
    """Mark (n, m) the first `most` independent columns in (m, m, n) cross-products.

    The rotation's rounding error is in proportion to `sizes` (n, m).
    """
    sizes = np.maximum(products.diagonal(), ROUNDING / COLLINEAR * sizes)
    marks = independent_columns(np.moveaxis(products, 2, 0), sizes)
    return marks & (marks.cumsum(axis=1) <= most[:, None])


def separate_fits(panel: ScaledPanel) -> tuple[IntArray, BoolArray]:
    """Regress each unit's y on all of its own X and Z.

    Return each unit's residual degrees of freedom, and whether it is fitted exactly
    although it has rows to spare (or by Z alone).
    """
    residual_df, exact = panel.within_df.copy(), np.empty(panel.n_units, dtype=bool)
    for batch in batches(panel.n_units, (panel.p + 1) ** 2):
        E, C = panel.E_of(batch), panel.C[..., batch]
        sizes = np.einsum("qjn,qjn->jn", C, C) + panel.counts[batch]
        kept = independent(E, sizes.T, residual_df[batch])
        residual_df[batch] -= kept[:, :-1].sum(axis=1)
        by_Z_alone = E[-1, -1] <= ROUNDING * sizes[-1]
        exact[batch] = by_Z_alone | (~kept[:, -1] & (residual_df[batch] > 0))
    return residual_df, exact


def has_regression(panel: ScaledPanel) -> BoolArray:
    """Mark the units whose Z has full rank and leaves an error variance to estimate."""
    full_rank = panel.counts - panel.within_df == panel.q
    return full_rank & ~separate_fits(panel)[1]


def unit_ssr(panel: ScaledPanel, contrast: FloatArray) -> FloatArray:
    """Return each unit's sum of squared residuals outside the span of its Z."""
    return np.maximum(contrast @ panel.E_times(contrast), 0.0)


def invert_upper(R: FloatArray) -> FloatArray:
    """Return each unit's R^-1."""
    inverse = np.zeros_like(R)
    for j in reversed(range(len(R))):
        inverse[j] = -np.einsum("kn,kin->in", R[j, j + 1 :], inverse[j + 1 :])
        inverse[j, j] += 1.0
        inverse[j] /= R[j, j]
    return inverse


@dataclass(frozen=True)
class MeanGroup:
    """The average of the units' own regressions."""

    common: FloatArray  # (p,)
    influence: FloatArray  # (N, p) on it
    n_coefficients: float  # in each equation, whose rows are the units
    spread: FloatArray  # (q, q) the covariance of the units' estimates, equation (37)
    sampling_cov: FloatArray  # (q, q) the mean of their sampling covariances
    variances: FloatArray  # (N,) equation (38)


def mean_group(panel: ScaledPanel) -> MeanGroup:
    """Average the units' regressions. Each unit must pass `has_regression`."""
    q, p, n = panel.q, panel.p, panel.n_units
    within, inverse_R = fit_within(panel.E, panel.between), invert_upper(panel.R)
    # A characteristic enters one equation at a time only if Z is not centred.
    uncentre = panel.z_basis / np.abs(panel.z_basis.diagonal())[:, None]
    slopes = np.tensordot(uncentre, each_product(inverse_R, panel.C), axes=1)
    of_X = slopes[:, :-1].transpose(0, 2, 1)  # (q, N, p)

    design = (of_X @ within.absorbed).reshape(q * n, p - within.rank)
    roots, n_copies = np.tile(np.sqrt(panel.weighted(np.ones(n))), q), panel.total(1.0)
    design *= roots[:, None]
    basis, upper = np.linalg.qr(design)
    df = n_copies - (basis**2).reshape(q, n * len(upper)).sum(
        axis=1
    )  # of each equation
    pivots = np.abs(upper.diagonal())
    if np.any(df < 0.5) or np.any(pivots <= 1e-9 * np.linalg.norm(design, axis=0)):
        raise PanelDataError(
            f"Only {n} units have a regression of their own, and they do not identify "
            "every coefficient. Use fewer terms, or method='reml', which keeps "
            "all units."
        )
    # `averaging` takes the units' coefficients to their part of beta.
    averaging = within.absorbed @ np.linalg.solve(upper, basis.T * roots)
    common = -within.contrast[:-1] + averaging @ (within.contrast @ slopes).ravel()
    contrast = np.append(-common, 1.0)
    residuals = contrast @ slopes

    carried = np.eye(p) - averaging @ of_X.reshape(q * n, p)
    influence = carried @ within.inverse @ panel.weighted(panel.E_times(contrast)[:-1])
    influence += np.einsum("pqn,qn->pn", averaging.reshape(p, q, n), residuals)

    deviations = np.linalg.solve(uncentre, residuals * roots[:n] / np.sqrt(df)[:, None])
    variances = unit_ssr(panel, contrast) / panel.within_df
    sampling_cov = np.einsum(
        "ikn,jkn->ij", inverse_R * panel.weighted(variances), inverse_R
    )
    return MeanGroup(
        common=common,
        influence=influence.T,
        n_coefficients=max(n_copies - df.mean(), 1.0),
        spread=deviations @ deviations.T,
        sampling_cov=sampling_cov / n_copies,
        variances=variances,
    )


def swamy_factor(panel: ScaledPanel, average: MeanGroup) -> tuple[FloatArray, bool]:
    """Return a factor of Swamy's D, and whether (36) had to give way to (37)."""
    unbiased = free_entries(panel.blocks) * (average.spread - average.sampling_cov)
    fell_back = bool(np.any(np.linalg.eigvalsh(unbiased) < 0))
    cov = average.spread if fell_back else unbiased
    return block_root(cov, panel.blocks), fell_back


def homogeneity(panel: ScaledPanel) -> tuple[float, int, int]:
    """Return the F statistic (53) and its two degrees of freedom.

    It is the rise in the weighted sum of squares when every unit is given the same
    coefficients on Z. Each unit must pass `has_regression`.
    """
    q, within = panel.q, fit_within(panel.E, panel.between)
    weights = panel.within_df / unit_ssr(panel, within.contrast)
    E = panel.sum_of_E(weights)
    # The spread of the units' coefficients is in C; Z itself joins X as [R; 0].
    inside = np.concatenate([panel.R, panel.C], axis=1)
    inside = stacked_product(inside * weights, inside)
    pooled = inside + np.pad(E, (q, 0))
    root = Spectrum.of(pooled[:-1, :-1]).inverse_root()
    pooled_ssr = pooled[-1, -1] - np.sum((pooled[-1, :-1] @ root) ** 2)
    separate_ssr = fit_within(E, inside[q:, q:]).ssr
    df_num = panel.n_units * q + within.rank - root.shape[1]
    df_denom = int(panel.within_df.sum()) - within.rank
    if min(df_num, df_denom) < 1:
        raise PanelDataError(
            "The homogeneity test has no degrees of freedom left. Use fewer terms."
        )
    return float(max(pooled_ssr - separate_ssr, 0.0) / df_num), df_num, df_denom
