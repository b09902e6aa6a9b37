"""Best linear unbiased predictions of the units' effects, and their errors.

What is returned is in the user's units, with the unit axis first. Mean group does not
shrink: its effects, and their errors, are the limits of the others' as D grows.
"""

from dataclasses import dataclass

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray
from grouppanel.mixed.record import Fit
from grouppanel.mixed.solver.equations import Characteristic
from grouppanel.mixed.solver.likelihood import GLS
from grouppanel.mixed.solver.panel import ScaledPanel, each_product
from grouppanel.mixed.solver.regressions import invert_upper
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.numerics.spectral import semidefinite_root
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows


@dataclass(frozen=True)
class EffectErrors:
    """What the predicted effects miss, in two independent parts.

    A unit's effect less its prediction is ``root @ a + loading @ b``, where a and b are
    standard normal, and the error in beta is ``common_root @ b``.
    """

    root: FloatArray  # (N, q, q) a factor of the conditional variance (21)
    loading: FloatArray  # (N, q, p)


def _regress(panel: ScaledPanel, fit: Fit, weights: FloatArray) -> FloatArray:
    """Return each unit's ``D Z'V^-1 W weights``, for (k, m) weights: (N, q, m)."""
    gls = GLS.of(panel, fit)
    effects = np.empty((panel.n_units, panel.q, weights.shape[1]))
    for batch in panel.batches():
        R, C = panel.R[..., batch], panel.C[..., batch]
        if fit.options.method == "mg":
            left, right = panel.z_basis, each_product(invert_upper(R), weights.T @ C)
        else:
            _, solved, _ = gls.solve(panel, batch)
            left = fit.effects_root @ gls.factor.T
            right = each_product(R.swapaxes(0, 1), weights.T @ solved)
        effects[batch] = np.tensordot(left, right, axes=1).transpose(2, 0, 1)
    return effects


def predict_effects(panel: ScaledPanel, fit: Fit) -> FloatArray:
    """Return equation (31), ``D Z'V^-1 (y - X beta)``, for each unit."""
    return _regress(panel, fit, GLS.of(panel, fit).contrast[:, None])[..., 0]


def effect_errors(panel: ScaledPanel, fit: Fit) -> EffectErrors:
    """Return the pieces of equations (47) and (48)."""
    gls, root = GLS.of(panel, fit), np.empty((panel.n_units, panel.q, panel.q))
    for batch in panel.batches():
        R, variances = panel.R[..., batch], gls.variances_of(batch)[:, None, None]
        if fit.options.method == "mg":
            inverse = np.moveaxis(invert_upper(R), 2, 0)
            root[batch] = panel.z_basis @ inverse * np.sqrt(variances)
        else:
            RF = np.moveaxis(R, 2, 0) @ gls.factor
            lower = np.linalg.cholesky(np.eye(panel.q) + RF.mT @ RF / variances)
            root[batch] = fit.effects_root @ np.linalg.inv(lower).mT
    return EffectErrors(root, _regress(panel, fit, gls.whitening[:, :-1]))


def _root_of_b(fit: Fit, common_cov: FloatArray | None) -> FloatArray | None:
    """Return that of b's covariance, if `common_cov` replaces the model's of beta."""
    if common_cov is None:
        return None
    inverse = np.linalg.inv(fit.common_root)
    return semidefinite_root(inverse @ common_cov @ inverse.T)


def coefficient_variances(
    fit: Fit,
    errors: EffectErrors,
    characteristics: list[Characteristic],
    common_cov: FloatArray | None = None,
) -> FloatArray:
    """Return the diagonal of (47) for each unit."""
    through_beta = -errors.loading
    for each in characteristics:
        through_beta[:, each.term] += np.outer(
            each.values, fit.common_root[each.column]
        )
    if (b_root := _root_of_b(fit, common_cov)) is not None:
        through_beta = through_beta @ b_root
    return (errors.root**2).sum(axis=2) + (through_beta**2).sum(axis=2)


def prediction_variances(
    design: Design,
    fit: Fit,
    errors: EffectErrors,
    rows: Rows,
    with_noise: bool,
    common_cov: FloatArray | None = None,
) -> FloatArray:
    """Return the variance of each row's error in predicting its mean, or its outcome.

    A new unit has a fresh draw of the effects, and the average error variance. Any
    `common_cov` replaces the model's own covariance of beta.
    """
    b_root = _root_of_b(fit, common_cov)
    noise = np.broadcast_to(fit.variances, design.n_units)
    noise = np.append(noise, np.average(noise, weights=design.unit_weights))[rows.unit]
    X, Z, variances = rows.X, rows.Z, np.zeros(len(noise))
    if design.entity_effects:
        if np.any(rows.unit < 0):
            raise PanelDataError(
                "EntityEffects gives a new unit's intercept no distribution, so it "
                "has no interval. Put the intercept in the bar instead."
            )
        X = X - design.unit_means(design.X)[rows.unit]
        Z = Z - design.unit_means(design.Z)[rows.unit]
        variances += noise / np.bincount(design.unit, design.weights)[rows.unit]
    p, q = X.shape[1], Z.shape[1]
    for batch in batches(len(noise), 2 * (p + q) * (q + 1), IN_MEMORY):
        z, unit = Z[batch], rows.unit[batch]
        through_effects = np.einsum("nq,nqk->nk", z, errors.root[unit])
        through_effects[unit < 0] = z[unit < 0] @ fit.effects_root
        learnt = np.einsum("nq,nqp->np", z, errors.loading[unit])
        learnt[unit < 0] = 0.0
        through_beta = X[batch] @ fit.common_root - learnt
        if b_root is not None:
            through_beta = through_beta @ b_root
        variances[batch] += (through_effects**2).sum(1) + (through_beta**2).sum(1)
    return variances + noise * rows.relative_variances if with_noise else variances
