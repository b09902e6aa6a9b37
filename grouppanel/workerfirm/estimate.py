"""The two-step and fixed-effects estimators, and their jackknife."""

from dataclasses import replace
from functools import partial

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._parallel import make_rng, run_tasks
from grouppanel._typing import BoolArray, IntArray
from grouppanel.base.options import Run
from grouppanel.workerfirm.covariance import covariance
from grouppanel.workerfirm.options import Options
from grouppanel.workerfirm.record import Fit
from grouppanel.workerfirm.solver.classify import FirmGroups, classify_firms
from grouppanel.workerfirm.solver.network import Jobs, connected_workers
from grouppanel.workerfirm.solver.regression import TwoWayFit, fit_two_way


def estimate(jobs: Jobs, options: Options, run: Run) -> tuple[BoolArray, Fit]:
    """Classify the firms, fit on the connected set, and correct the decomposition.

    Also return which controls the worker and firm effects leave identified.
    """
    rng = make_rng(run.seed)
    run, two_step = replace(run, seed=rng), options.method == "two-step"
    groups = _classify(jobs, options, run)
    connected, nodes = _connect(jobs, groups.labels)
    jobs = jobs.take(connected)
    whole, residuals = fit_two_way(jobs, nodes)
    identified, cov = residuals.inverse.diagonal() > 0, None
    order, kept = np.arange(len(whole.node_effects)), np.flatnonzero(identified)
    if two_step:  # groups are numbered from the lowest firm effect to the highest
        order = np.argsort(whole.node_effects, kind="stable")
        kept = np.append(kept, len(identified) + order)
    if options.errors.cov_type != "bootstrap":
        cov = covariance(residuals, options.errors.cov_type, two_step)[
            np.ix_(kept, kept)
        ]
    del residuals

    halves: list[TwoWayFit] = []
    decomposition = whole.decomposition
    if options.jackknife:
        in_first = split_workers(jobs, rng)
        fit_half = partial(_fit_half, jobs, options)
        halves = run_tasks(fit_half, [in_first, ~in_first], label="Halves", **vars(run))
        average = np.mean([half.decomposition for half in halves], axis=0)
        decomposition = 2 * decomposition - average
    return identified, Fit(
        options=options,
        connected=connected,
        node_of_firm=np.where(nodes < 0, -1, np.argsort(order)[nodes]),
        common=whole.common[identified],
        node_effects=whole.node_effects[order],
        cov=cov,
        worker_mean=whole.worker_mean[order],
        worker_var=whole.worker_var[order],
        uncorrected=whole.decomposition,
        decomposition=decomposition,
        groups_in_halves=tuple(len(half.node_effects) for half in halves),
        groups_tried=np.array(list(groups.losses), dtype=np.intp),
        losses=np.array(list(groups.losses.values()), dtype=float),
        noise=groups.noise,
        n_without_stayers=groups.n_without_stayers,
        converged=all(part.converged for part in [whole, *halves]),
    )


def split_workers(jobs: Jobs, rng: np.random.Generator) -> BoolArray:
    """Mark a random half of each firm's stayers, and of the movers who start there."""
    shuffled = rng.permutation(len(jobs.first))
    stratum = jobs.is_mover * jobs.n_firms + jobs.firm[jobs.first]
    order = shuffled[np.argsort(stratum[shuffled], kind="stable")]
    in_first = np.zeros(len(order), dtype=bool)
    in_first[order[::2]] = True
    return in_first


def _classify(jobs: Jobs, options: Options, run: Run) -> FirmGroups:
    if not len(jobs.moves):
        raise PanelDataError(
            "No worker changes firm, so worker and firm effects cannot be told apart. "
            "The data need two or more periods, with some workers who move."
        )
    if options.method == "fixed-effects":
        return FirmGroups(np.arange(jobs.n_firms), {}, np.nan, 0)
    seed = int(make_rng(run.seed).integers(2**63))
    return classify_firms(jobs, options.n_groups, options.xi, replace(run, seed=seed))


def _connect(jobs: Jobs, labels: IntArray) -> tuple[BoolArray, IntArray]:
    """Return the connected set's workers, and its nodes renumbered from zero."""
    connected = connected_workers(jobs, labels)
    kept = np.zeros(jobs.n_firms, dtype=bool)
    kept[jobs.firm[np.repeat(connected, jobs.counts)]] = True
    nodes = np.full(jobs.n_firms, -1, dtype=np.intp)
    nodes[kept] = np.unique(labels[kept], return_inverse=True)[1]
    if nodes.max() == 0 and labels.max() > 0:
        raise PanelDataError(
            f"No worker moves between the {labels.max() + 1} groups of firms, so their "
            "effects cannot be compared. Try a larger n_groups."
        )
    return connected, nodes


def _fit_half(
    jobs: Jobs, options: Options, workers: BoolArray, rng: np.random.Generator
) -> TwoWayFit:
    half = jobs.take(workers)
    try:
        connected, nodes = _connect(half, _classify(half, options, Run(rng)).labels)
    except PanelDataError as error:
        raise PanelDataError(
            f"The jackknife fails in one half of the workers: {error} Or fit with "
            "bias_correction=None."
        ) from error
    return fit_two_way(half.take(connected), nodes)[0]
