"""The EM-REML algorithm of Nocera (2017, section 4.5), from Swamy's start."""

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.mixed.kernels._em import iterate
from grouppanel.mixed.solver import regressions
from grouppanel.mixed.solver.blocks import block_root, free_entries
from grouppanel.mixed.solver.derivatives import differentiate
from grouppanel.mixed.solver.likelihood import Deviance
from grouppanel.mixed.solver.maximise import maximise_pooled
from grouppanel.mixed.solver.newton import Chart, Optimum, Stopping
from grouppanel.mixed.solver.panel import ScaledPanel, each_product

# EM only creeps towards a singular D, so it is called singular well short of zero.
_NEARLY_SINGULAR = 0.03


def _start(panel: ScaledPanel, usable: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Return Swamy's factor of D and variances, with the pooled fit's for any gaps."""
    if usable.all() and panel.n_units > panel.p + panel.q:
        average = regressions.mean_group(panel)
        return regressions.swamy_factor(panel, average)[0], average.variances

    pooled = maximise_pooled(panel, True, Stopping()).gls
    variances = np.full(panel.n_units, pooled.variances[0])
    if usable.sum() > panel.q + 1:
        try:
            average = regressions.mean_group(panel.take(np.flatnonzero(usable)))
        except PanelDataError:
            pass  # these units do not identify every coefficient
        else:
            variances[usable] = average.variances
            return regressions.swamy_factor(panel, average)[0], variances
    # EM cannot leave a singular D.
    cov = pooled.factor @ pooled.factor.T + 0.1 * variances[0] * np.eye(panel.q)
    return block_root(cov, panel.blocks), variances


def iterate_em(panel: ScaledPanel, stop: Stopping) -> tuple[Optimum, BoolArray]:
    """Iterate until the deviance moves by less than the tolerance for each unit.

    Also return which units have their own variance. The optimum holds the GLS estimate
    (30) at the last variances, to which (25) converges, and the restricted deviance.
    """
    residual_df, exact = regressions.separate_fits(panel)
    has_variance = (residual_df > 0) & ~exact
    if not has_variance.any():
        raise PanelDataError(
            "method='em' divides by each unit's rows less the rank of its regressors, "
            "and no unit has more rows than that. Use fewer terms, or method='reml'."
        )
    deviance = Deviance(panel, True, has_variance)
    C_x, counts = panel.C[:, :-1], panel.counts
    full_rank = counts - panel.within_df == panel.q
    factor, variances = _start(panel, has_variance & full_rank)
    E = np.ascontiguousarray(panel.E_of(slice(0, panel.n_units)))
    XX = E[:-1, :-1] + each_product(C_x.swapaxes(0, 1), C_x)
    ranks = regressions.independent(XX, counts[:, None], counts).sum(axis=1)
    converged, iterations = iterate(
        panel.R,
        panel.C,
        E,
        np.ascontiguousarray(XX),
        within_df=panel.within_df.astype(float),
        divisors=np.where(has_variance, counts - ranks, 0.0),
        is_free=free_entries(panel.blocks),
        contrast=deviance.at(factor, variances).contrast,
        factor=factor,
        variances=variances,
        tolerance=stop.tolerance * panel.total(1.0),
        copies=panel.copies,
        max_iter=stop.max_iter,
    )
    gls = deviance.at(block_root(factor @ factor.T, panel.blocks), variances)
    precision = differentiate(deviance, gls, "nearly observed").precision
    singular = Chart(deviance, gls.factor, precision).sizes.min() < _NEARLY_SINGULAR
    return Optimum(gls, converged, iterations, bool(singular)), has_variance
