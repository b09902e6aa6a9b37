"""Covariances, which are those of the draws once calibration has widened them."""

from collections.abc import Callable

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.inference.averages import Averaging
from grouppanel.inference.covariance import draws_covariance, sandwich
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
    return cov + sandwich(averaging.deviations(effects(means.at_cell_mix(averaging))))


def unit_errors(design: Design, assumptions: Assumptions, fit: Fit) -> FloatArray:
    """Return the posterior standard deviation of each unit's effects."""
    squares = np.zeros_like(fit.unit_effects)
    for draws, labels in labelled_draws(design, assumptions, fit):
        for j, means in enumerate(fit.unit_effects.T):
            values = np.take_along_axis(draws.effects[:, :, j], labels, axis=1)
            squares[:, j] += ((values - means) ** 2).sum(axis=0)
    return fit.widening * np.sqrt(squares / (len(fit.draws) - 1))
