"""Covariances of a fit of groups: of the parameters, and of averages.

The second step hands over its `Equations`. Their scores are turned into influence
functions a batch at a time, and the result is held in space linear in the groups.
All but `fixed_t` take the groups as known.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.gfe.predict import Effects, of_halves, predict
from grouppanel.gfe.record import Fit, GroupFit
from grouppanel.gfe.solver.boundaries import find_boundaries
from grouppanel.gfe.solver.panel import Panel
from grouppanel.gfe.solver.step import Equations, SecondStep, Solution, group_columns
from grouppanel.inference import cr2
from grouppanel.inference.averages import Averaging
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import (
    Covariance,
    cluster_factor,
    dense_sandwich,
    grouped_sandwich,
    inflated,
    inverse_information,
    sandwich,
)
from grouppanel.inference.delta import difference_steps, jacobian
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.panel import levels
from grouppanel.panel.limits import MAX_COLUMNS, check_size
from grouppanel.panel.rows import Rows
from grouppanel.panel.weighting import weighted


def covariance(
    panel: Panel, fit: GroupFit, equations: Equations, cov_type: str, ssr: float | None
) -> Covariance:
    """Return the covariance of the stacked parameters."""
    if cov_type == "cr2":
        return Covariance.dense(bias_reduced(panel, fit).cov)
    if cov_type == "nonrobust":
        cov = inverse_information(equations.system)
    elif panel.design.clusters:
        cov = _by_clusters(panel, equations)
    else:
        n_rows = panel.design.n_rows if cov_type == "robust" else None
        cov = _clustered(fit, equations, n_rows)
    return equations.reporting.covariance(cov).scaled(
        _factor(panel, fit, cov_type, ssr)
    )


def _clustered(fit: GroupFit, equations: Equations, n_rows: int | None) -> Covariance:
    """Return the sandwich by unit or, given their number, by row."""
    system, units = equations.system, np.argsort(fit.labels, kind="stable")
    width = len(fit.common) + fit.effects.shape[1]
    scores_each = 1 if n_rows is None else n_rows / len(units)
    influence = (  # with the units in order, a batch has few groups
        equations.scores(units[batch], n_rows is not None).through(system)
        for batch in batches(len(units), scores_each * width)
    )
    return grouped_sandwich(influence, system.loadings, len(system.block_inverse))


def _by_clusters(panel: Panel, equations: Equations) -> Covariance:
    """Return the sandwich by the design's clusters, each of which may span groups."""
    design, system, clusters = panel.design, equations.system, Clusters.of(panel.design)
    size, by_row = len(system.loadings), bool(clusters.crossing)
    check_size("Parameters beside cluster=", size, 2 * MAX_COLUMNS, "Use fewer groups.")
    width = sum(system.response.shape[1:]) * (design.n_rows / design.n_units) ** by_row
    influence = (
        equations.scores(np.arange(units.start, units.stop), by_row).through(system)
        for units in batches(design.n_units, width, IN_MEMORY)
    )
    add_up = clusters.of_rows if by_row else clusters.of_units
    return dense_sandwich(influence, system.loadings, len(system.block_inverse), add_up)


def bias_reduced(panel: Panel, fit: GroupFit) -> cr2.CR2:
    """Return the CR2 sandwich of the stacked parameters of least squares."""
    design = panel.design
    X = np.hstack([design.X, group_columns(design, fit.labels)]) * ~fit.unidentified
    resid = design.y - predict(panel, fit, Rows.of(design), linear=True)
    resid = design.demean(resid) if design.entity_effects else resid
    own = np.ones((design.n_rows, int(design.entity_effects)))
    regression = cr2.Regression.least_squares(X, resid, design, own)
    return cr2.CR2.of(
        regression, Clusters.of(design).unit_codes(), np.arange(X.shape[1])
    )


def fixed_t(
    fit: GroupFit,
    step: SecondStep,
    solution: Solution,
    equations: Equations,
) -> tuple[Covariance, FloatArray]:
    """Return Pollard's covariances: of the stacked parameters, and the coefficients.

    As in Bonhomme and Manresa (2015), they have no small-sample factor.
    """
    rivals, weights, scores, gaps = find_boundaries(step, solution)
    identity = np.eye(scores.shape[1])
    inverse = inverse_information(equations.system).of(identity)
    flattening = gaps.T @ (weights[:, None] * gaps)
    working = scores @ np.linalg.solve(identity - inverse @ flattening, inverse).T
    influence = working @ equations.reporting.pull_back(identity).T
    # Units that cross a boundary move the groups' shares too, and so the averages.
    effects = np.where(fit.shares() > 0, fit.effects, np.nan)
    jumps = np.nan_to_num(effects[fit.labels] - effects[rivals]) * weights[:, None]
    crossing = working @ (gaps.T @ (jumps * _unit_weights(fit)))
    of_coefficients = influence @ combinations_of(fit).T + _share_influence(fit)
    of_coefficients[:, len(fit.common) :] += crossing
    return Covariance.dense(sandwich(influence)), sandwich(of_coefficients)


def _factor(panel: Panel, fit: GroupFit, cov_type: str, ssr: float | None) -> float:
    """Return the small-sample factor, or the error variance."""
    if cov_type == "nonrobust" and isinstance(panel.family, UserFamily):
        return 1.0  # its rows need not be its observations
    n_rows = panel.design.nobs
    df = n_rows - fit.rank - panel.n_absorbed
    if df <= 0:
        return math.nan
    if cov_type == "cluster":
        clusters = Clusters.of(panel.design)
        count = fit.rank + levels.count_swept(panel.design, is_clustered=True)
        if clusters.crossing and not clusters.nesting.columns:
            count += panel.design.n_units * panel.design.entity_effects
        return cluster_factor(clusters.count, n_rows, count)
    if cov_type == "robust":
        return n_rows / df
    return 1.0 if ssr is None else ssr / df


def unclustered(fit: Fit) -> BoolArray:
    """Mark the groups whose effects rest on one unit, which is too few to cluster."""
    has_others = fit.options.method in ("double", "fixed-effects")
    return (fit.whole.sizes == 1) & (fit.options.errors.is_clustered and not has_others)


def effect_errors(fit: Fit) -> FloatArray:
    """Return the effects' (G, k) standard errors: NaN where there is none."""
    whole = fit.whole
    assert whole.covariance is not None
    _, errors = whole.split(np.sqrt(whole.covariance.variances()))
    has_error = np.isfinite(whole.shown()[1]) & ~unclustered(fit)[:, None]
    return np.where(has_error, errors, np.nan)


def combinations_of(fit: GroupFit) -> FloatArray:
    """Return the coefficients' derivatives in the stacked parameters."""
    p, k = len(fit.common), fit.effects.shape[1]
    combinations = np.eye(p + k, p + fit.effects.size)
    combinations[p:] = 0.0
    combinations[p + np.arange(k), fit.places] = fit.shares()
    return combinations


def _unit_weights(fit: GroupFit) -> FloatArray:
    """Return each unit's (N, k) weight in the average effects."""
    return weighted((fit.shares() / fit.masses[:, None])[fit.labels], fit.unit_weights)


def _share_influence(fit: GroupFit) -> FloatArray:
    """Return each unit's influence on the coefficients through the groups' shares."""
    p = len(fit.common)
    gaps = np.where(fit.shares() > 0, fit.effects - fit.coefficients()[p:], 0.0)
    return np.pad(gaps[fit.labels] * _unit_weights(fit), [(0, 0), (p, 0)])


def coefficient_covariance(
    fit: Fit, clusters: Clusters, with_effects: bool
) -> FloatArray:
    """Return the covariance of the coefficients, and then perhaps of the flat effects.

    An average estimates the population's, so the error in the groups' shares counts.
    """
    whole, lacking = fit.whole, ~np.isfinite(fit.coefficients())
    assert whole.covariance is not None
    combinations, size = combinations_of(whole), len(lacking)
    if with_effects:
        n_stacked, p = combinations.shape[1], len(whole.common)
        combinations = np.vstack([combinations, np.eye(n_stacked - p, n_stacked, p)])
        lacking = np.append(lacking, np.isnan(effect_errors(fit)))
    cov = whole.covariance.of(combinations)
    if fit.cov is None:
        cov[:size, :size] += clusters.of_units(_share_influence(whole))
    else:
        cov[:size, :size] = fit.cov
    cov[lacking] = cov[:, lacking] = np.nan
    return cov


class Influence(NamedTuple):
    """Each unit's (N, m) influence on some estimates, in two parts."""

    of_parameters: FloatArray
    of_sample: FloatArray  # given the parameters


def _influence(fit: GroupFit, equations: Equations, slopes: FloatArray) -> FloatArray:
    """Return each unit's influence on ``slopes @ fit.stacked()``."""
    working, system = equations.reporting.pull_back(slopes), equations.system
    through_common = working @ system.loadings
    n_groups, k, p = system.response.shape
    by_group = working.T[p:].reshape(n_groups, k, len(slopes))
    units = np.argsort(fit.labels, kind="stable")
    influence = np.empty((len(units), len(slopes)))
    for batch in batches(len(units), len(fit.common) + by_group[0].size):
        part = equations.scores(units[batch], False).through(system)
        direct = np.einsum("nk,nkm->nm", part.effects, by_group[part.group])
        influence[units[batch]] = part.common @ through_common.T + direct
    return influence


def coefficient_influence(fit: GroupFit, equations: Equations) -> Influence:
    """Return the influence on the coefficients, before any correction."""
    of_parameters = _influence(fit, equations, combinations_of(fit))
    return Influence(of_parameters, _share_influence(fit))


Halves = Sequence[tuple[float, IntArray, Influence]]  # with their weights and units


def corrected_influence(
    whole: Influence, halves: Halves, chosen: Any = True
) -> Influence:
    """Combine influence functions as the jackknife combines the `chosen` estimates."""
    parts = []
    for j, plain in enumerate(whole):
        corrected = 2 * plain
        for weight, units, half in halves:
            corrected[units] -= weight * half[j]
        parts.append(np.where(chosen, corrected, plain))
    return Influence(*parts)


def _corrected(
    panel: Panel, fit: Fit, plain: FloatArray, before: Influence, after: Influence
) -> FloatArray:
    """Return the covariance of corrected estimates; it was `plain` before."""
    clusters = Clusters.of(panel.design)
    if fit.options.errors.cov_type != "cluster" or clusters.crossing:
        return inflated(plain, np.vstack(before), np.vstack(after))
    factor = _factor(panel, fit.whole, "cluster", None)
    cov = factor * clusters.of_units(after.of_parameters)
    return cov + clusters.of_units(after.of_sample)


def jackknifed(panel: Panel, fit: Fit, whole: Influence, halves: Halves) -> FloatArray:
    """Return the covariance of the corrected coefficients."""
    plain = coefficient_covariance(fit, Clusters.of(panel.design), with_effects=False)
    corrected = corrected_influence(whole, halves, fit.correctable())
    return _corrected(panel, fit, plain, whole, corrected)


def _average_slopes(
    fit: GroupFit,
    effects: Effects,
    averaging: Averaging,
    steps: FloatArray,
    shorten: bool = True,
) -> FloatArray:
    """Return the averages' derivatives in the stacked parameters."""
    group = fit.labels[averaging.unit]

    def by_group(stacked: FloatArray) -> FloatArray:
        return averaging.by_group(effects(fit.at(stacked)), group, fit.n_groups)

    return jacobian(by_group, fit.stacked(), steps, fit.places, shorten)


def average_covariance(
    fit: Fit, clusters: Clusters, effects: Effects, averaging: Averaging
) -> FloatArray:
    """Add the parameters' error to that of averaging over a sample of units."""
    whole, cov = fit.whole, fit.whole.covariance
    assert cov is not None
    steps = difference_steps(whole.stacked(), cov.variances())
    shorten = not fit.options.errors.is_legacy
    slopes = _average_slopes(whole, effects, averaging, steps, shorten)
    return cov.of(slopes) + clusters.of_units(averaging.deviations(effects(whole)))


def _average_influence(
    fit: GroupFit, equations: Equations, effects: Effects, averaging: Averaging
) -> Influence:
    cov = equations.reporting.covariance(_clustered(fit, equations, None))
    steps = difference_steps(fit.stacked(), cov.variances())
    # As powers of two, the steps do not depend on the rounding in a refit.
    steps = np.ldexp(np.sign(steps), np.frexp(steps)[1])
    slopes = _average_slopes(fit, effects, averaging, steps)
    deviations = averaging.deviations(effects(fit)).toarray()
    return Influence(_influence(fit, equations, slopes), deviations)


def jackknifed_averages(
    panel: Panel,
    fit: Fit,
    refits: Sequence[tuple[GroupFit, Equations]],
    effects: Effects,
    averaging: Averaging,
) -> FloatArray:
    """Return that of corrected averages, given the whole panel and then its halves."""
    whole = _average_influence(*refits[0], effects, averaging)
    halves = [
        (
            half.weight,
            half.units,
            _average_influence(*refit, half.effects, half.averaging),
        )
        for half, refit in zip(
            of_halves(panel, effects, averaging), refits[1:], strict=True
        )
    ]
    plain = average_covariance(fit, Clusters.of(panel.design), effects, averaging)
    return _corrected(panel, fit, plain, whole, corrected_influence(whole, halves))
