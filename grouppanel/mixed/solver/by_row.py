"""GLS row by row, for the errors that the units' statistics cannot give."""

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.inference.cr2 import ByUnit, Regression, unit_products
from grouppanel.mixed.record import Fit
from grouppanel.mixed.solver.panel import ScaledPanel
from grouppanel.panel.design import Design
from grouppanel.panel.weighting import weighted


def precision(design: Design, panel: ScaledPanel, fit: Fit, root: FloatArray) -> ByUnit:
    """Return V^-1 times the copies, given each `root` of the effects' variance (21)."""
    design = design.absorbed()
    variances = np.broadcast_to(fit.variances, design.n_units)
    precisions = weighted(1 / variances[design.unit], design.weights)
    copies = panel.weighted(np.ones(design.n_units))
    sides, middle = weighted(design.Z, precisions), weighted(root @ root.mT, -copies)
    return ByUnit(precisions * copies[design.unit], sides, middle, sides, design.starts)


def _covariance_root(design: Design, fit: Fit) -> ByUnit:
    """Return the symmetric root of the V that rows of equal weight would have."""
    variances = np.broadcast_to(fit.variances, design.n_units)[:, None]
    loadings = design.Z @ fit.effects_root
    values, axes = np.linalg.eigh(unit_products(loadings, loadings, design.starts))
    sizes = np.sqrt(variances + values.clip(0)) + np.sqrt(variances)
    middle, scale = axes / sizes[:, None] @ axes.mT, np.sqrt(variances[design.unit, 0])
    return ByUnit(scale, loadings, middle, loadings, design.starts)


def scores(design: Design, fit: Fit, W: ByUnit) -> FloatArray:
    """Return each row's, on the columns of X for which Phi = I."""
    design = design.absorbed()
    solved = W @ (design.X @ fit.common_root)
    return weighted(solved, design.y - design.X @ fit.common)


def regression(design: Design, fit: Fit, W: ByUnit) -> Regression:
    """Return the fit as CR2 reads it. Any ``EntityEffects`` have no random terms."""
    absorbed = design.absorbed()
    ones = np.ones((design.n_rows, int(design.entity_effects)))
    return Regression(
        X=design.X,
        resid=absorbed.y - absorbed.X @ fit.common,
        W=W,
        L=ByUnit.residual_maker(ones, design.weights, design.starts),
        root=_covariance_root(design, fit),
    )
