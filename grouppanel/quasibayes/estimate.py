"""The whole fit: starts, calibration, and the chains that are reported."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from grouppanel._parallel import count_workers, make_rng, progress_bar, run_tasks
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.families.family import Family
from grouppanel.grouping.labels import reported_order
from grouppanel.grouping.membership import Terms
from grouppanel.inference.clusters import Clusters
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.panel.design import Design
from grouppanel.panel.source import UNIT_WEIGHTS
from grouppanel.quasibayes.kernels._sampler import add_up_by_unit
from grouppanel.quasibayes.options import (
    Assumptions,
    Options,
    has_membership_terms,
    keeps_first_rate,
)
from grouppanel.quasibayes.record import Calibration, Draws, Fit
from grouppanel.quasibayes.solver.calibration import calibrate, check
from grouppanel.quasibayes.solver.chains import Chain, Sampler, Start
from grouppanel.quasibayes.solver.coordinates import fit_coordinates
from grouppanel.quasibayes.solver.coverage import Bootstrap
from grouppanel.quasibayes.solver.spread import Controls, stretching
from grouppanel.quasibayes.solver.starts import approximate_at, find_starts

# Starts and the learning rate come from a sample of about this many units: fewer if a
# sweep reads every row.
_PILOT_UNITS, _METROPOLIS_PILOT_UNITS = 2_000, 600
_KNOWN_IN_PILOT = 20  # of each known group, at least
_FEWEST_PILOT_CLUSTERS = 100
_PILOT_SWEEPS = 200
# In the units of Sampler.work, of which a core does a few billion a second.
_WORK_A_DRAW, _MOST_WORK = 200_000, 8_000_000_000
_MOST_THINNING = 64
_RARE_VISITS = 0.002  # of the draws, which only the logit's prior allows
_MOST_LABELS_KEPT_UNASKED = 10_000_000  # of one byte each


def estimate(
    design: Design, assumptions: Assumptions, options: Options, run: Run
) -> Fit:
    """Sample at the user's learning rate, or at the one that a bootstrap chooses."""
    family = assumptions.family
    rng = np.random.default_rng(make_rng(run.seed).integers(2**63))
    calibration_seed, chain_seed = rng.integers(2**63, size=2).tolist()
    coordinates = fit_coordinates(design, family)
    units = _pilot_units(design, assumptions, rng)
    is_whole = len(units) == design.n_units
    some = design if is_whole else design.take_units(units)
    assumed = assumptions if is_whole else assumptions.take(units)
    terms = Terms.of(design) if has_membership_terms(design) else None
    is_plain = terms is None and design.unit_weights is None
    if options.samples_n_groups and not is_plain:
        extra = {key: each for key, each in some.extra.items() if key != UNIT_WEIGHTS}
        plain = Sampler.of(replace(some, extra=extra), assumed, options, coordinates)
        count = _modal_count(plain, options, rng)
        options = replace(
            options,
            max_groups=count,
            n_groups_prior=None,
            counted_with=options.n_groups_prior,
        )
    standardised = None if terms is None else terms.standardised
    of_pilot = None if standardised is None else standardised[units]
    pilot = Sampler.of(some, assumed, options, coordinates, of_pilot)
    starts, rate = find_starts(pilot, options.chains, rng)
    calibration = spread = None
    if options.learning_rate is None:
        controls, search = (
            Controls.of(design, family),
            replace(run, seed=calibration_seed),
        )
        bootstrap = Bootstrap.of(some, family, options, controls.by_unit(units))
        may_move = not keeps_first_rate(design, options)
        rate, calibration, resamples = calibrate(
            pilot, starts[0], rate, bootstrap, search, may_move
        )
        if not options.errors.is_legacy:
            calibration, spread = check(
                pilot,
                starts[0],
                rate,
                bootstrap,
                search,
                calibration,
                resamples,
                controls,
                options.may_add_resamples,
            )
    else:
        rate = options.learning_rate * coordinates.loss_scale
    work = pilot.work * design.n_units // pilot.n_units
    thin = options.thin or min(max(_WORK_A_DRAW // work, 1), 4)
    pilot_chain = Chain(pilot, starts[0], rate, rng)
    pilot_chain.burn(_PILOT_SWEEPS)
    draws = pilot_chain.sample(_PILOT_SWEEPS)

    sampler = Sampler.of(design, assumptions, options, coordinates, standardised)
    approximate_at(sampler, starts[0], rate, make_rng(chain_seed))
    while True:
        chains = _Chains(sampler, options, starts, rate, thin, chain_seed)
        # Labels are counted as they are drawn, which needs the pivot beforehand. If the
        # earlier draws misjudged the modal number of groups, the same chains run again.
        pivot = draws.with_groups(draws.modal_n_groups()).best_effects()
        sampled = chains.run(pivot, run)
        draws = sampled.draws
        if draws.modal_n_groups() != len(pivot):
            continue
        fit = _record(design, family, chains, pivot, sampled, calibration)
        fit = fit if terms is None else _with_logit(fit, terms)
        if spread is not None and options.target != "average" and len(fit.reported):
            cov = spread.for_panel(Clusters.of(design).count, options.level)
            fit = _stretched(fit, cov)
        thin *= 4
        work = thin * len(draws) * sampler.work
        is_affordable = thin <= _MOST_THINNING and work <= _MOST_WORK
        if not (options.may_lengthen and is_affordable) or fit.converged:
            return fit


def _modal_count(sampler: Sampler, options: Options, rng: np.random.Generator) -> int:
    """Return the likeliest number of groups, with constant shares and equal units."""
    starts, rate = find_starts(sampler, options.chains, rng)
    if options.learning_rate is not None:
        rate = options.learning_rate * sampler.coordinates.loss_scale
    parts = []
    for start in starts:
        chain = Chain(sampler, start, rate, rng)
        chain.burn(options.burn)
        parts.append(chain.sample(options.draws))
    return Draws.join(parts).modal_n_groups()


def _with_logit(fit: Fit, terms: Terms) -> Fit:
    """Put the draws of the logit in the user's units, and look for separation."""
    assert fit.draws.logit is not None
    draws = replace(fit.draws, logit=terms.coefficients(fit.draws.logit))
    chances = fit.membership_counts / fit.membership_counts[0].sum()
    chances = np.where(chances > _RARE_VISITS, chances, 0.0)
    chances = chances[:, chances.any(axis=0)] / chances.sum(axis=1, keepdims=True)
    return replace(
        fit, draws=draws, separating=terms.separating(terms.fitted_to(chances))
    )


def _pilot_units(
    design: Design, assumptions: Assumptions, rng: np.random.Generator
) -> IntArray:
    """Return a sample of a large panel; all of one with a graph or two-way clusters."""
    is_quadratic = assumptions.family.is_least_squares
    size = _PILOT_UNITS if is_quadratic else _METROPOLIS_PILOT_UNITS
    if design.n_units <= size or assumptions.edges is not None:
        return np.arange(design.n_units)
    if len(design.clusters) > 1:
        return np.arange(design.n_units)
    shuffled = rng.permutation(design.n_units)
    chosen = [
        _in_some_clusters(design, size, rng) if design.clusters else shuffled[:size]
    ]
    for group in range(assumptions.n_known):
        chosen.append(shuffled[assumptions.known[shuffled] == group][:_KNOWN_IN_PILOT])
    return np.unique(np.concatenate(chosen))


def _in_some_clusters(design: Design, size: int, rng: np.random.Generator) -> IntArray:
    """Return about `size` units, or more if they are in too few whole clusters."""
    codes = Clusters.of(design).unit_codes()
    count = max(_FEWEST_PILOT_CLUSTERS, (codes.max() + 1) * size // design.n_units)
    return np.flatnonzero(rng.permutation(codes.max() + 1)[codes] < count)


def _stretched(fit: Fit, cov: FloatArray) -> Fit:
    """Return the fit with its draws of `params` mapped to have the covariance `cov`."""
    assert fit.calibration is not None
    draws = np.hstack([fit.draws.common, fit.average_effects])
    moves = stretching(draws, fit.reported, cov)
    return replace(fit, calibration=replace(fit.calibration, stretching=moves))


class _Sampled(NamedTuple):
    """What chains give, in working coordinates."""

    draws: Draws
    labels: np.ndarray | None  # as they were sampled
    counts: np.ndarray  # (n_units, G): by the pivot's groups, in the draws that have G
    totals: FloatArray  # (n_units, dim): of each unit's effects, over all draws


@dataclass(frozen=True)
class _Chains:
    """The reported chains, which give the same draws each time that they run."""

    sampler: Sampler
    options: Options
    starts: list[Start]
    rate: float
    thin: int
    seed: int

    def run(self, pivot: FloatArray, run: Run) -> _Sampled:
        """Run a few chains at a time, so that only so many sets of sums are held."""
        n_chains, step = self.options.chains, count_workers(run.n_jobs)
        labels, counts, totals = self._buffers(n_chains * self.options.draws, pivot)
        run_one, parts = partial(self._run_one, pivot), list[Draws]()
        with progress_bar(n_chains, "Sampling chains", run.progress) as advance:
            for first in range(0, n_chains, step):
                chains = range(first, min(first + step, n_chains))
                for one in run_tasks(run_one, chains, seed=0, n_jobs=run.n_jobs):
                    if labels is not None:
                        np.split(labels, n_chains)[len(parts)][:] = one.labels
                    counts += one.counts
                    totals += one.totals
                    parts.append(one.draws)
                    advance()
                del one
        return _Sampled(Draws.join(parts), labels, counts, totals)

    def _buffers(
        self, n_draws: int, pivot: FloatArray
    ) -> tuple[np.ndarray | None, np.ndarray, FloatArray]:
        """Return room for the labels, if they are kept, and zero counts and totals."""
        options, n_units, labels = self.options, self.sampler.n_units, None
        n_labels = options.chains * options.draws * n_units
        if options.keep_labels or n_labels <= _MOST_LABELS_KEPT_UNASKED:
            labels = np.empty((n_draws, n_units), dtype=np.uint8)
        counts = np.zeros((n_units, len(pivot)), dtype=np.intc)
        return labels, counts, np.zeros((n_units, pivot.shape[1]))

    def _run_one(self, pivot: FloatArray, index: int, _rng: object) -> _Sampled:
        sampler, n_draws, parts = self.sampler, self.options.draws, []
        rng = np.random.default_rng([self.seed, index + 1])
        chain = Chain(sampler, self.starts[index], self.rate, rng, self.thin)
        chain.burn(self.options.burn)
        kept, counts, totals = self._buffers(n_draws, pivot)
        for batch in batches(n_draws, sampler.n_units, IN_MEMORY):
            shape = batch.stop - batch.start, sampler.n_units
            labels = np.empty(shape, dtype=np.uint8) if kept is None else kept[batch]
            draws = chain.sample(len(labels), labels)
            matched = np.full(draws.sizes.shape, -1)
            order = sampler.matching_order(draws.with_groups(len(pivot)), pivot)
            matched[draws.n_groups == len(pivot), : len(pivot)] = order.argsort(axis=1)
            add_up_by_unit(labels, draws.effects, matched, counts, totals)
            parts.append(draws)
        return _Sampled(Draws.join(parts), kept, counts, totals)


def _record(
    design: Design,
    family: Family,
    chains: _Chains,
    pivot: FloatArray,
    sampled: _Sampled,
    calibration: Calibration | None,
) -> Fit:
    """Put a sample in the user's units, and its groups in the reported order."""
    sampler, coordinates, G = chains.sampler, chains.sampler.coordinates, len(pivot)
    sort = partial(reported_order, design, family.effect_names(design))
    matched = sampler.matching_order(sampled.draws.with_groups(G), pivot)
    draws = coordinates.in_users_units(sampled.draws)
    group_order = sort(draws.with_groups(G).reordered(matched).effects.mean(axis=0))

    # One sort of the groups of all other draws puts those of each in order.
    is_modal, ranks = draws.n_groups == G, np.full(draws.sizes.shape, draws.sizes.size)
    if not is_modal.all():
        others = draws.in_use & ~is_modal[:, None]
        ranks[others] = sort(draws.effects[others]).argsort()
    order = ranks.argsort(axis=1, kind="stable")
    order[is_modal, :G] = matched[:, group_order]
    places = order.argsort(axis=1).astype(np.uint8)
    if sampled.labels is not None:
        for labels, renumbered in zip(sampled.labels, places, strict=True):
            labels[:] = renumbered.take(labels)

    options = chains.options
    if callable(options.target):  # it could be neither saved nor pickled
        options = replace(options, target="function")
    names = family.common_names(design) + family.effect_names(design)
    mean_common = sampled.draws.common.mean(axis=0)
    return Fit(
        options=options,
        learning_rate=chains.rate / coordinates.loss_scale,
        calibration=calibration,
        thin=chains.thin,
        draws=draws.reordered(order),
        average_effects=coordinates.average_effects(sampled.draws),
        labels=sampled.labels,
        known_places=places[:, : sampler.partitions.n_known],
        membership_counts=sampled.counts[:, group_order],
        unit_effects=coordinates.effects(sampled.totals / len(draws), mean_common),
        reported=pd.Index(names).get_indexer(family.reported_names(design)),
    )
