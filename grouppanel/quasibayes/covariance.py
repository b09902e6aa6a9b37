"""Covariances, which are those of the draws once calibration has widened them."""

from collections.abc import Callable

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.inference.averages import Averaging
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import draws_covariance
from grouppanel.inference.delta import delta_method
from grouppanel.panel.design import Design
from grouppanel.quasibayes.options import Assumptions
from grouppanel.quasibayes.predict import Parameters
from grouppanel.quasibayes.record import Fit
from grouppanel.quasibayes.solver.memberships import labelled_draws


def joint_covariance(fit: Fit) -> FloatArray:
    """Return that of the coefficients and then the flat effects, in the modal draws."""
    effects = fit.group_draws.reshape(len(fit.group_draws), -1)
    return draws_covariance(np.hstack([fit.coefficient_draws[fit.is_modal], effects]))


def average_covariance(
    fit: Fit,
    clusters: Clusters,
    means: Parameters,
    effects: Callable[[Parameters], list[FloatArray]],
    averaging: Averaging,
) -> FloatArray:
    """Return that of averages of `effects`, as ``inference/averages.py`` defines it.

    The posterior of the average effects already allows for which groups the units are
    in. So the deviations d_i are taken at their cell's mix of groups, and add only the
    sampling of the regressors.
    """
    cov = delta_method(
        lambda point: averaging.means(effects(means.moved_to(point))),
        means.point,
        joint_covariance(fit),
    )
    if fit.options.errors.is_legacy:
        return cov
    return cov + clusters.of_units(
        averaging.deviations(effects(means.at_cell_mix(averaging)))
    )


def logit_moments(fit: Fit, concentration: float) -> tuple[FloatArray, FloatArray]:
    """Return the means and errors of the groups' (G, m) log odds against group 0."""
    from scipy.special import digamma, polygamma

    draws = fit.draws.with_groups(fit.n_groups)
    values, within = draws.logit, np.zeros((fit.n_groups, 1))
    if values is None or not draws.has_logit:  # given the sizes, shares are Dirichlet
        shapes = (draws.sizes + concentration)[:, :, None]
        values = digamma(shapes) - digamma(shapes[:, :1])
        within[1:] = (polygamma(1, shapes[:, 1:]) + polygamma(1, shapes[:, :1])).mean(0)
    errors = np.sqrt(values.var(axis=0, ddof=1) + within)
    if fit.calibration is not None:
        errors *= fit.calibration.logit_widening if draws.has_logit else fit.widening
    return values.mean(axis=0), errors


def unit_errors(design: Design, assumptions: Assumptions, fit: Fit) -> FloatArray:
    """Return the posterior standard deviation of each unit's effects."""
    squares = np.zeros_like(fit.unit_effects)
    for draws, labels in labelled_draws(design, assumptions, fit):
        for j, means in enumerate(fit.unit_effects.T):
            values = np.take_along_axis(draws.effects[:, :, j], labels, axis=1)
            squares[:, j] += ((values - means) ** 2).sum(axis=0)
    return fit.widening * np.sqrt(squares / (len(fit.draws) - 1))
