"""Each unit's group in each draw of a fit: as it was sampled, or else drawn afresh.

Given a draw's sizes, the groups' shares are Dirichlet, unless it has a logit. Given
those and its effects, unit i is in group g with odds
``share[g] * exp(-rate * L_i(effects[g], common))``, times what the graph adds. That is
one more Gibbs step from the draw, so fresh labels have the posterior of the sampled
ones. They depend on the record alone, and not on the sampler or its coordinates.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.family import IndexFamily
from grouppanel.grouping.membership import term_values
from grouppanel.grouping.prediction import probabilities_of
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.panel.design import Design
from grouppanel.panel.statistics import UnitStatistics, unit_statistics
from grouppanel.panel.weighting import weighted
from grouppanel.panel.within import unit_sums
from grouppanel.quasibayes.options import Assumptions
from grouppanel.quasibayes.record import Draws, Fit
from grouppanel.quasibayes.solver.rows import Regression

_GRAPH_SWEEPS = 10
_DRAWS_TO_CLASSIFY = 400


def labelled_draws(
    design: Design, assumptions: Assumptions, fit: Fit, units: IntArray | None = None
) -> Iterator[tuple[Draws, np.ndarray]]:
    """Yield the draws a few at a time, with the labels of `units`, or of all."""
    units = np.arange(design.n_units) if units is None else units
    if fit.labels is not None:
        for batch in batches(len(fit.draws), design.n_units, IN_MEMORY):
            yield fit.draws[batch], fit.labels[batch].take(units, axis=1)
    else:
        yield from _fresh_labels(design, assumptions, fit, units)


def _fresh_labels(
    design: Design, assumptions: Assumptions, fit: Fit, units: IntArray
) -> Iterator[tuple[Draws, IntArray]]:
    graph, drawn = assumptions.graph(), np.arange(design.n_units)
    if graph is None and len(units):  # independent units can be drawn by themselves
        drawn = np.unique(units)
    unit_losses = _unit_losses(design, assumptions.family, drawn)
    known = assumptions.known[drawn]
    classes = [] if graph is None else _colour_classes(graph)
    # A stream for each purpose keeps the labels the same for any batches and `units`.
    share_rng, label_rng, empty_rng = np.random.default_rng(0).spawn(3)
    shares = share_rng.standard_gamma(fit.draws.sizes + assumptions.concentration)
    width, n_steps = shares.shape[1], 1 if graph is None else 1 + _GRAPH_SWEEPS
    for batch in batches(len(shares), design.n_units * (n_steps + width), IN_MEMORY):
        draws = fit.draws[batch]
        logs = np.full((len(draws), width, len(drawn)), -np.inf)
        for m, group in zip(*draws.in_use.nonzero(), strict=True):
            check_interrupt()
            losses = unit_losses(draws.effects[m, group], draws.common[m])
            logs[m, group] = -fit.learning_rate * losses
        if draws.logit is not None and draws.has_logit:
            logs += draws.logit @ term_values(design, None)[drawn].T
        else:
            logs += _log(shares[batch, :, None])
        for group, places in enumerate(fit.known_places[batch].T):
            logs[:, :, known == group] = _log(np.eye(width)[places, :, None])
        uniforms = label_rng.random((len(draws), n_steps, design.n_units))[..., drawn]
        labels = _draw_labels(logs, uniforms[:, 0])
        if graph is not None:
            # Strong edges make the sweeps mix slowly, so start them in the posterior.
            modal, marginal = fit.is_modal[batch], _log(fit.membership_counts.T[None])
            labels[modal] = _draw_labels(marginal, uniforms[modal, 0])
        for step in range(1, n_steps):
            for members, edges in classes:
                check_interrupt()
                odds = logs[:, :, members]
                for group in range(width):
                    odds[:, group] += (edges @ (labels == group).T).T
                labels[:, members] = _draw_labels(odds, uniforms[:, step, members])
        if fit.options.samples_n_groups and len(drawn) == design.n_units:
            for m, sizes in enumerate(draws.sizes):
                _fill_empty_groups(labels[m], logs[m], sizes, empty_rng)
        yield draws, labels[:, np.searchsorted(drawn, units)]


def probabilities(
    design: Design, fitted: Design, assumptions: Assumptions, fit: Fit
) -> FloatArray:
    """Return those of any design's units: their mean over some of the modal draws."""
    draws = spaced_modal_draws(fit)
    units, total = np.arange(design.n_units), np.zeros((design.n_units, fit.n_groups))
    unit_losses = _unit_losses(design, assumptions.family, units, fitted)
    terms = term_values(design, None)
    for m, (effects, common) in enumerate(
        zip(draws.effects, draws.common, strict=True)
    ):
        check_interrupt()
        losses = np.column_stack([unit_losses(each, common) for each in effects])
        if draws.logit is not None and draws.has_logit:
            log_shares = terms @ draws.logit[m].T
        else:
            log_shares = np.log(draws.sizes[m] + assumptions.concentration)
        total += probabilities_of(log_shares - fit.learning_rate * losses)
    return total / len(draws)


def spaced_modal_draws(fit: Fit) -> Draws:
    """Return enough of the modal draws for an average over them."""
    draws = fit.draws.with_groups(fit.n_groups)
    return draws[:: -(-len(draws) // _DRAWS_TO_CLASSIFY)]


def _log(values: np.ndarray) -> FloatArray:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _draw_labels(logs: FloatArray, uniforms: FloatArray) -> IntArray:
    """Return (n, n_units) labels, given (n, G, n_units) log odds."""
    cumulative = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
    return (cumulative[:, :-1] <= uniforms[:, None] * cumulative[:, -1:]).sum(axis=1)


def _colour_classes(graph: Any) -> list[tuple[IntArray, Any]]:
    """Return sets of units with no edge between them, and their rows of the graph."""
    colours = np.full(graph.shape[0], -1)
    for unit, neighbours in enumerate(np.split(graph.indices, graph.indptr[1:-1])):
        colours[unit] = min(set(range(len(neighbours) + 1)) - set(colours[neighbours]))
    classes = [np.flatnonzero(colours == colour) for colour in np.unique(colours)]
    return [(members, graph[members]) for members in classes]


def _fill_empty_groups(
    labels: IntArray, logs: FloatArray, sizes: np.ndarray, rng: np.random.Generator
) -> None:
    """Move a unit, by its odds, into each group that must have one and has none."""
    is_empty = np.bincount(labels, minlength=len(sizes)) == 0
    for group in np.flatnonzero(is_empty & (sizes > 0)):
        odds = logs[group] - logs[labels, np.arange(len(labels))]
        odds[np.bincount(labels)[labels] == 1] = -np.inf
        labels[np.argmax(odds + rng.gumbel(size=len(labels)))] = group


def _unit_losses(
    design: Design,
    family: IndexFamily | UserFamily,
    units: IntArray,
    fitted: Design | None = None,
) -> Callable[[FloatArray, FloatArray], FloatArray]:
    """Return the losses of `units`, each up to a constant, given effects and common."""
    some = design if len(units) == design.n_units else design.take_units(units)
    if isinstance(family, UserFamily):
        bound = family.bind(some)
        return lambda effects, common: -bound.loglike(effects, common)
    y, q = np.array(some.y), some.Z.shape[1]

    def from_rows(effects: FloatArray, common: FloatArray) -> FloatArray:
        index = some.X @ common + some.Z @ effects[:q]
        if some.varying_periods:
            index += effects[q:][some.period]
        if some.offset is not None:
            index += some.offset
        if not family.is_least_squares:
            family.kernel.evaluate_losses(y, index, np.empty(len(y)))
            return unit_sums(weighted(index, some.row_weights), some.starts)
        residuals = some.demean(y - index) if some.entity_effects else y - index
        return unit_sums(weighted(residuals**2, some.row_weights), some.starts)

    if design.varying_periods or not family.is_least_squares:
        return from_rows
    # The instruments' weights are those of the whole panel, so all of it is read.
    found = UnitStatistics.join(
        [
            unit_statistics(
                columns[:q].T,
                columns[q:-1].T,
                columns[-1],
                batch.starts,
                weights=batch.weights,
            )
            for batch, columns in Regression(design, family, fitted)
        ]
    )
    RC = np.concatenate([found.R, found.C], axis=1).take(units, axis=2)
    return lambda effects, common: ((np.r_[effects, common, -1] @ RC) ** 2).sum(axis=0)
