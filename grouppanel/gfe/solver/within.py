"""Groups from the units' estimated effects, given the within coefficients.

This is the classification of footnote 21 and appendix S2.4 of Bonhomme, Lamadon and
Manresa (2017). With one effect it is k-means on a line, which is solved exactly.
"""

from dataclasses import replace

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.driver import Parameters
from grouppanel.fixedeffects.between import filled_effects
from grouppanel.fixedeffects.solution import Solution, UnitEffects
from grouppanel.gfe.record import GroupFit
from grouppanel.gfe.solver.index import IndexStep
from grouppanel.gfe.solver.likelihood import LikelihoodStep
from grouppanel.gfe.solver.moments import Moments
from grouppanel.gfe.solver.panel import Panel
from grouppanel.gfe.solver.step import SecondStep
from grouppanel.inference.covariance import Covariance, cluster_totals
from grouppanel.numerics.bordered import sum_by_group
from grouppanel.numerics.elimination import diagonal, invert
from grouppanel.numerics.stacks import products, transformed
from grouppanel.panel.weighting import deviation, weighted


def effect_moments(
    solution: UnitEffects, names: tuple[str, ...], weights: FloatArray | None
) -> Moments:
    """Return the centred effects, each in units of the information that a unit has."""
    profile, estimated = solution.profile, solution.estimated
    dispersion = np.nan_to_num(solution.dispersion)
    information = np.average(
        np.abs(diagonal(profile.information)), 0, solution.unit_weights
    )
    scale = np.sqrt(information / (dispersion or 1.0))
    values = solution.bounded(solution.parameters()[1]) * scale
    values -= values.mean(axis=0)
    variances = dispersion * np.abs(diagonal(profile.inverse)) * scale**2
    # A unit that is all but separated has a variance with no bearing on the others.
    noise = np.minimum(variances, np.ptp(values, axis=0) ** 2) * estimated
    noise = np.minimum(
        np.average(noise, 0, weights), deviation(values, weights) ** 2 * (1 + 1e-9)
    )
    order = profile.geometry.order
    return Moments(values[:, order], names, noise[order], weights)


def step_given_common(panel: Panel, solution: Solution) -> SecondStep:
    """Return the second step that fits only the groups' effects."""
    design, common = solution.profiler.design, solution.common_values()
    if isinstance(panel.family, UserFamily):
        average = solution.between.unknowns[: len(panel.effect_names)]
        return LikelihoodStep(design, panel.family, Parameters(average, common))
    offset = design.X @ common + (0.0 if design.offset is None else design.offset)
    only_effects = design.select([], range(len(design.z_names)))
    return IndexStep(replace(only_effects, offset=offset), panel.family)


def unit_fit(solution: Solution, with_covariance: bool) -> GroupFit:
    """Return the effects of groups that each have one unit, without `common`."""
    profile, geometry = solution.profile, solution.profile.geometry
    is_own = geometry.identified & ~profile.diverging
    effects = filled_effects(profile, is_own, solution.between.unknowns)
    is_saturated = np.isinf(effects).any(axis=1, keepdims=True)
    infinite = np.where(is_saturated, np.isinf(effects), profile.diverging)
    covariance = None
    if with_covariance:
        blocks = transformed(geometry.basis, profile.inverse)
        none = np.zeros((effects.size, 0))
        covariance = Covariance(none, np.zeros((0, 0)), solution.dispersion * blocks)
    return GroupFit(
        labels=np.arange(len(effects)),
        common=np.zeros(0),
        effects=geometry.reported(effects),
        rank=int(geometry.identified.sum()),
        unidentified=(~is_own & ~infinite)[:, geometry.order].ravel(),
        infinite=infinite[:, geometry.order].ravel(),
        confounded=np.zeros(effects.size, dtype=bool),
        covariance=covariance,
        unit_weights=solution.profiler.design.unit_weights,
    )


def group_responses(solution: Solution, labels: IntArray) -> FloatArray:
    """Return how the groups' flat effects fall as the common parameters rise."""
    profile, n_groups = solution.profile, int(labels.max()) + 1
    if np.array_equal(labels, np.arange(len(labels))):
        responses = profile.response
    else:
        information = weighted(profile.information, solution.unit_weights)
        blocks = sum_by_group(information, labels, n_groups)
        borders = products(information, profile.response).reshape(len(labels), -1)
        borders = cluster_totals(borders, labels).reshape(*blocks.shape[:2], -1)
        responses = invert(blocks, diagonal(blocks)) @ borders
    if len(basis := profile.geometry.basis) > 1:
        responses = basis @ responses
    return responses.reshape(n_groups * len(basis), -1)


def with_common(
    groups: GroupFit, solution: Solution, shown: FloatArray, cov: FloatArray | None
) -> GroupFit:
    """Put the common parameters into a fit of the effects alone.

    `shown` has their marks, and `cov` their covariance, which carries into the effects.
    """
    p, size = len(shown), groups.effects.size

    def marks(of_common: BoolArray, stacked: BoolArray) -> BoolArray:
        return np.append(of_common, stacked[-size:])

    covariance = groups.covariance
    if covariance is not None and cov is not None:
        r = len(covariance.core)
        loadings = np.zeros((p + size, r + p))
        loadings[p:, :r], loadings[:p, r:] = covariance.loadings[-size:], np.eye(p)
        np.negative(group_responses(solution, groups.labels), out=loadings[p:, r:])
        core = np.pad(covariance.core, (0, p))
        core[r:, r:] = np.nan_to_num(cov)
        covariance = Covariance(loadings, core, covariance.blocks)
    return replace(
        groups,
        common=solution.common_values(),
        rank=groups.rank
        + solution.profile.rank
        - int(solution.profile.geometry.identified.sum()),
        unidentified=marks(np.isnan(shown), groups.unidentified),
        infinite=marks(np.isinf(shown), groups.infinite),
        confounded=marks(np.zeros(p, dtype=bool), groups.confounded),
        covariance=covariance,
        projection=solution.profiler.projection,
    )
