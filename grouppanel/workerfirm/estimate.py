"""Choose the firms' nodes and the sample, fit, and correct the decomposition."""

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
from grouppanel.workerfirm.solver.absorbing import net_of_levels
from grouppanel.workerfirm.solver.choice import least_biased
from grouppanel.workerfirm.solver.classify import FirmGroups, classify_firms
from grouppanel.workerfirm.solver.coworkers import with_coworkers
from grouppanel.workerfirm.solver.leave_out import leave_out, leave_out_among
from grouppanel.workerfirm.solver.matches import leave_out_workers
from grouppanel.workerfirm.solver.moments import Decomposed
from grouppanel.workerfirm.solver.network import Jobs, connected_workers, number_nodes
from grouppanel.workerfirm.solver.regression import Residuals, TwoWayFit, fit_two_way


def estimate(jobs: Jobs, options: Options, run: Run) -> tuple[BoolArray, Fit]:
    """Classify the firms, fit on the connected set, and correct the decomposition.

    Also return which controls the worker and firm effects leave identified.
    """
    run, is_auto = replace(run, seed=make_rng(run.seed)), options.method == "auto"
    if options.resample is not None:
        jobs = replace(jobs, copy_of=options.resample.copy_of)
    groups, connected, jobs, nodes = _sample(jobs, options, run)
    whole, residuals = fit_two_way(jobs, nodes, within_firms=is_auto)
    identified, cov = residuals.identified, None
    order, kept = np.arange(len(whole.node_effects)), np.flatnonzero(identified)
    if options.groups_firms:  # they are numbered from the lowest effect to the highest
        order = np.argsort(whole.node_effects, kind="stable")
        kept = np.append(kept, len(identified) + order)
    if options.errors.cov_type != "bootstrap":
        cov = covariance(residuals, options.errors.cov_type, options.groups_firms)
        cov = cov[np.ix_(kept, kept)]
    n_nodes_with_controls = residuals.sources[0][1].laplacian.rank + 1
    by_groups_only = np.flatnonzero(residuals.by_groups_only[identified])
    # Each of these is as large as the data, so it goes as soon as it has been used:
    # what only the errors need, the wages before the levels, and then the residuals.
    to_split = jobs if options.jackknife else None
    jobs = residuals.jobs.without_codes()
    residuals = replace(residuals, jobs=jobs, sources=[])
    found = _decompose(whole, residuals, options, run)
    del residuals
    if is_auto and options.resample is None:
        found = least_biased(found, jobs, run)

    halves: list[TwoWayFit] = []
    if to_split is not None:
        in_first = split_workers(to_split, make_rng(run.seed))
        fit_half = partial(_fit_half, to_split, options)
        halves = run_tasks(fit_half, [in_first, ~in_first], label="Halves", **vars(run))
        average = np.mean([half.decomposition for half in halves], axis=0)
        found = replace(found, corrected=2 * whole.decomposition - average)
    return identified, Fit(
        options=options,
        connected=connected,
        node_of_firm=np.where(nodes < 0, -1, np.argsort(order)[nodes]),
        common=whole.common[identified],
        node_effects=whole.node_effects[order],
        cov=cov,
        worker_mean=whole.worker_mean[order],
        worker_var=whole.worker_var[order],
        uncorrected=found.uncorrected,
        decomposition=found.corrected,
        groups_in_halves=tuple(len(half.node_effects) for half in halves),
        groups_tried=np.array(list(groups.losses), dtype=np.intp),
        losses=np.array(list(groups.losses.values()), dtype=float),
        noise=groups.noise,
        n_without_stayers=groups.n_without_stayers,
        converged=found.converged and all(part.converged for part in [whole, *halves]),
        correction=found.correction,
        on_spells=groups.on_spells,
        n_starts=groups.n_starts,
        n_starts_at_best=groups.n_starts_at_best,
        n_nodes_with_controls=n_nodes_with_controls,
        by_groups_only=tuple(by_groups_only.tolist()),
        level_effects=whole.level_effects,
    )


def split_workers(jobs: Jobs, rng: np.random.Generator) -> BoolArray:
    """Mark a random half of each firm's stayers, and of the movers who start there."""
    shuffled = rng.permutation(len(jobs.first))
    stratum = jobs.is_mover * jobs.n_firms + jobs.firm[jobs.first]
    order = shuffled[np.argsort(stratum[shuffled], kind="stable")]
    in_first = np.zeros(len(order), dtype=bool)
    in_first[order[::2]] = True
    return in_first


def _sample(
    jobs: Jobs, options: Options, run: Run
) -> tuple[FirmGroups, BoolArray, Jobs, IntArray]:
    """Return the groups, the workers who are used, their jobs, and the firms' nodes."""
    if not len(jobs.moves):
        raise PanelDataError(
            "No worker changes firm, so worker and firm effects cannot be told apart. "
            "The data need two or more periods, with some workers who move."
        )
    if options.groups_firms:
        net = net_of_levels(jobs)
        groups = _classify(net, options, run)
    else:
        groups = FirmGroups(np.arange(jobs.n_firms), {}, np.nan, 0)
    if options.method == "leave-out":
        if not (used := leave_out_workers(jobs)).any():
            raise PanelDataError(
                "No two firms stay connected when any one worker is left out: there "
                "are too few movers for method='leave-out'. The default uses groups."
            )
    else:
        used = connected_workers(jobs, groups.labels)
    # The default fits the levels as the classification did, if the sample is the same.
    jobs = net if options.method == "auto" and used.all() else jobs.take(used)
    nodes = number_nodes(jobs, groups.labels)
    if nodes.max() == 0 and groups.labels.max() > 0:
        raise PanelDataError(
            f"No worker moves between the {groups.labels.max() + 1} groups of firms, "
            "so their effects cannot be compared. Try a larger n_groups."
        )
    return groups, used, jobs, nodes


def _classify(jobs: Jobs, options: Options, run: Run) -> FirmGroups:
    run = replace(run, seed=int(make_rng(run.seed).integers(2**63)))
    classify = partial(classify_firms, jobs, options.n_groups, options.xi, run)
    if options.method == "auto":
        groups = classify(on_spells=True)
        # A handful of movers can pull the firms that they link into the same groups.
        left, joined = (groups.labels[jobs.firm[jobs.moves - k]] for k in (1, 0))
        if groups.labels.max() == 0 or (left != joined).any():
            return groups
    return classify(on_spells=False)


def _decompose(
    whole: TwoWayFit, residuals: Residuals, options: Options, run: Run
) -> Decomposed:
    """Return the method's decomposition, before any jackknife or choice."""
    resample, jobs = options.resample, residuals.jobs
    # The resamples of cov_type="bootstrap" are read for their coefficients alone.
    is_unread = resample is not None and options.errors.cov_type == "bootstrap"
    if is_unread or options.method in ("two-step", "fixed-effects"):
        return Decomposed(whole.decomposition, whole.decomposition)
    if options.method == "leave-out":
        return leave_out(whole, residuals, run, as_published=resample is None)
    is_left_out = resample is not None and resample.decomposition_method == "leave-out"
    if is_left_out and (workers := leave_out_workers(jobs)).any():
        return leave_out_among(jobs, workers, run)
    return with_coworkers(whole, residuals)


def _fit_half(
    jobs: Jobs, options: Options, workers: BoolArray, rng: np.random.Generator
) -> TwoWayFit:
    try:
        _, _, half, nodes = _sample(jobs.take(workers), options, Run(rng))
    except PanelDataError as error:
        raise PanelDataError(
            f"The jackknife fails in one half of the workers: {error} Or fit with "
            "bias_correction=None."
        ) from error
    return fit_two_way(half, nodes)[0]
