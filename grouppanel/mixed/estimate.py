"""Run the chosen method on a scaled panel, and record its fit in the user's units."""

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray
from grouppanel.families.builtin import log_weights
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import cluster_factor
from grouppanel.mixed.options import REGRESSIONS, Assumptions, Options
from grouppanel.mixed.record import Fit
from grouppanel.mixed.solver.blocks import block_root
from grouppanel.mixed.solver.em import iterate_em
from grouppanel.mixed.solver.likelihood import Deviance
from grouppanel.mixed.solver.maximise import maximise_by_unit, maximise_pooled
from grouppanel.mixed.solver.newton import Stopping
from grouppanel.mixed.solver.panel import ScaledPanel
from grouppanel.mixed.solver.regressions import mean_group, swamy_factor
from grouppanel.mixed.solver.smallsample import expected_uncertainty
from grouppanel.numerics.spectral import semidefinite_root
from grouppanel.panel.design import Design

_VANISHED = 1e-6  # of the outcome's variance


def estimate(
    design: Design, panel: ScaledPanel, assumptions: Assumptions, options: Options
) -> Fit:
    """Fit the model. For Swamy and mean group, every unit must have a regression."""
    if options.method in REGRESSIONS:
        return _from_regressions(panel, options, Clusters.of(design))
    _refuse_period_effects(design, panel)
    restricted, stop = options.method != "ml", stopping(options, panel.n_units)
    has_variance: BoolArray | None = None
    if options.method == "em":
        optimum, has_variance = iterate_em(panel, stop)
    elif assumptions.variance == "unit":
        optimum, has_variance = maximise_by_unit(panel, restricted, stop)
    else:
        optimum = maximise_pooled(panel, restricted, stop)

    # The deviance of the user's y and X, with lme4's constants.
    gls = optimum.gls
    deviance = gls.deviance + 2 * Deviance(panel, restricted).df * np.log(panel.y_scale)
    if restricted:
        deviance -= 2 * np.linalg.slogdet(panel.x_basis / panel.y_scale)[1]
    if restricted and design.entity_effects:  # as if X had a dummy for each unit
        deviance += panel.total(np.log(np.bincount(design.unit, design.weights)))
    if design.unit_weights is not None:  # from copies to weights that average one
        deviance *= design.unit_weights.min()
    return Fit(
        options=options,
        common=panel.origin + panel.x_basis @ gls.common,
        common_root=panel.x_basis @ gls.root,
        effects_root=panel.z_basis @ gls.factor,
        variances=gls.variances * panel.y_scale**2,
        has_variance=has_variance,
        llf=float(log_weights(design) - deviance) / 2,
        converged=optimum.converged,
        iterations=optimum.iterations,
        singular=optimum.singular,
        no_noise=bool(not panel.within_df.any() and gls.variances.max() < _VANISHED),
    )


def stopping(options: Options, n_units: int) -> Stopping:
    """Return when a fit's iterations end."""
    stop = Stopping()
    if options.method == "em":  # its steps are tiny, and cheap in a small panel
        stop = Stopping(1e-8, max(10_000, 30_000_000 // n_units))
    return Stopping(options.tol or stop.tolerance, options.max_iter or stop.max_iter)


def _refuse_period_effects(design: Design, panel: ScaledPanel) -> None:
    """Refuse a factor in the bar whose levels, one to a row, absorb the error."""
    levels = [name for name in design.z_names if name.endswith("]")]
    if len(levels) < 2 or panel.within_df.any():
        return
    start = maximise_pooled(panel, False, Stopping(max_iter=0)).gls
    if not expected_uncertainty(Deviance(panel, restricted=False), start).identified:
        raise PanelDataError(
            f"The bar gives every row an effect of its own ({levels[0]}, ...), which "
            "cannot be told from the error. Use GRE for effects that vary by unit and "
            "period, or TimeEffects for period effects that all units share."
        )


def _from_regressions(panel: ScaledPanel, options: Options, clusters: Clusters) -> Fit:
    """Fit by mean group, or by Swamy's GLS."""
    average, has_variance = mean_group(panel), np.ones(panel.n_units, dtype=bool)
    cov = clusters.of_units(average.influence)
    cov *= cluster_factor(clusters.count, panel.n_units, average.n_coefficients)
    common, root = average.common, semidefinite_root(cov)
    factor, fell_back = block_root(average.spread, panel.blocks), False
    if options.method == "swamy":
        if options.swamy_cov != "consistent":
            factor, fell_back = swamy_factor(panel, average)
        gls = Deviance(panel, False, has_variance).at(factor, average.variances)
        common, root = gls.common, gls.root
    return Fit(
        options=options,
        common=panel.origin + panel.x_basis @ common,
        common_root=panel.x_basis @ root,
        effects_root=panel.z_basis @ factor,
        variances=average.variances * panel.y_scale**2,
        has_variance=has_variance,
        fell_back=fell_back,
    )
