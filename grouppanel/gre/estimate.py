"""From a design to the record of a fit, choosing the number of groups."""

from dataclasses import replace
from itertools import compress

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.base.options import Run
from grouppanel.families.adaptor import UserFamily
from grouppanel.gre import report
from grouppanel.gre.options import DEFAULT_MAX_GROUPS, Assumptions, Options
from grouppanel.gre.record import Fit
from grouppanel.gre.solver.custom import Custom
from grouppanel.gre.solver.eamp import Objective
from grouppanel.gre.solver.gaussian import Coefficients, Paths
from grouppanel.gre.solver.likelihood import IntegratedLikelihood
from grouppanel.gre.solver.nonlinear import GammaMixed, NormalMixed
from grouppanel.gre.solver.search import Search
from grouppanel.grouping.membership import Terms
from grouppanel.grouping.mixture import search as mixtures
from grouppanel.grouping.objective import Solution
from grouppanel.panel.design import Design
from grouppanel.panel.weighting import take

_PATIENCE = 3  # further groups tried after the best so far, without max_groups
_ITERATIONS_TO_COMPARE = 3  # on all units, for a candidate found on a sample
# A start that ends this near the best ICL might, with luck, have beaten it.
_WITHIN_REACH = 12.0
_ENOUGH_AT_BEST = 5  # starts, for other seeds to find that maximum too

Table = dict[int, dict[str, float]]  # the criteria of each number of groups


def integrated_likelihood(
    design: Design, assumptions: Assumptions, options: Options
) -> IntegratedLikelihood:
    """Return the likelihood and prior that the model assumes."""
    if isinstance(assumptions.family, UserFamily):
        return Custom(design, assumptions, options)
    if assumptions.family.is_least_squares:
        return (Paths if design.varying_periods else Coefficients)(design, assumptions)
    mixed = GammaMixed if assumptions.prior == "gamma" else NormalMixed
    return mixed(design, assumptions, options)


def estimate(likelihood: IntegratedLikelihood, options: Options, run: Run) -> Fit:
    """Search for the maximum, and return it with its groups in order."""
    rule = options.n_groups
    most = options.max_groups or min(DEFAULT_MAX_GROUPS, likelihood.design.n_units)
    search = Search(likelihood, options, run, rule if isinstance(rule, int) else most)
    table: Table = {}
    rivals = None
    if options.groups is not None:
        found, n_close = search.fit_known(options.groups), 0
    elif isinstance(rule, int):
        found, n_close = search.explore(rule)
        found = search.finish(found)
    else:
        patience = most if options.max_groups else _PATIENCE
        found, n_close, table, at_best = _select(search, rule, most, patience)
        if options.is_default and not search.is_sampled:
            rivals = _rivals(search, table, at_best)
    table[found.n_groups] = _criteria(search.whole, found)
    counts = sorted(table)
    # A candidate that lost groups is a smaller one.
    rows = [table[int(table[count]["occupied"])] for count in counts]
    selection = {name: np.array([row[name] for row in rows]) for name in rows[0]}

    found = found.take(likelihood.group_order(found.working))
    parameters = likelihood.parameters(found.working)
    labels = np.empty_like(found.labels)
    labels[likelihood.order] = found.labels
    return Fit(
        options=options,
        parameters=parameters,
        hyperprior=search.whole.restored_hyperprior(found.working),
        labels=labels,
        selection={"n_groups": np.array(counts)} | selection,
        trace=found.trace + likelihood.constant,
        converged=found.converged,
        boundaries=tuple(report.boundaries(likelihood, found.working, parameters.rho)),
        starts=(n_close, search.n_starts) if n_close and found.n_groups > 1 else None,
        rivals=rivals,
        unit_weights=likelihood.design.unit_weights,
    )


def estimate_mixture(
    likelihood: IntegratedLikelihood, terms: Terms, options: Options, run: Run
) -> Fit:
    """Maximise the likelihood with the groups summed out."""
    design, rule = likelihood.design, options.n_groups
    room = min(
        DEFAULT_MAX_GROUPS, design.n_units, mixtures.most_groups(likelihood.n_means)
    )
    most = rule if isinstance(rule, int) else options.max_groups or room
    effort = mixtures.Effort(options.n_starts, options.max_iter)
    search = mixtures.Search(likelihood, terms, most, effort, **vars(run))
    if isinstance(rule, int):
        found, mixture = search.given(rule)
    else:
        patience = most if options.max_groups else mixtures.PATIENCE
        found, mixture = search.select(rule, most, patience)
    likelihood.round_to_zero(found.working)
    parameters = replace(likelihood.parameters(found.working), logit=None)
    starts = mixture.n_starts_at_best, mixture.n_starts
    return Fit(
        options=options,
        parameters=parameters,
        hyperprior=None,
        labels=mixture.probabilities.argmax(axis=1),
        selection=mixture.selection,
        trace=found.trace + likelihood.constant,
        converged=found.converged,
        boundaries=tuple(report.boundaries(likelihood, found.working, parameters.rho)),
        starts=starts if mixture.n_groups > 1 else None,
        mixture=mixture,
    )


def _select(
    search: Search, rule: str, most: int, patience: int
) -> tuple[Solution, int, Table, dict[int, int]]:
    """Return the best solution by `rule`, its close starts, and those of each count."""
    max_iter = _ITERATIONS_TO_COMPARE if search.is_sampled else None
    explored, best, lowest = None, None, np.inf
    table: Table = {}
    at_best = {}
    for n_groups in range(1, most + 1):
        explored, n_close = search.explore(n_groups, explored)
        found, at_best[n_groups] = search.finish(explored, max_iter), n_close
        row = _criteria(search.whole, found)
        if found.n_groups not in table or row[rule] < table[found.n_groups][rule]:
            table[found.n_groups] = row
        table.setdefault(n_groups, row)
        if best is None or row[rule] < lowest - 1e-3:
            best, close_to_best, lowest = found, n_close, row[rule]
        if n_groups >= best.n_groups + patience:
            break
    assert best is not None
    best = search.finish(best) if search.is_sampled else best
    return best, close_to_best, table, at_best


def _rivals(search: Search, table: Table, at_best: dict[int, int]) -> FloatArray | None:
    """Return the contenders' coefficients, unless the choice among them is sure."""
    limit = min(row["icl"] for row in table.values()) + _WITHIN_REACH
    contenders = [n for n in search.ends if table[n]["icl"] < limit]
    if all(at_best[n] >= min(_ENOUGH_AT_BEST, search.n_starts) for n in contenders):
        return None
    rows = []
    for n_groups in contenders:
        ends = search.ends[n_groups]
        # The starts end on a rougher objective, so only their differences count.
        criteria = np.array([_criteria(search.whole, end)["icl"] for end in ends])
        criteria += (
            table[n_groups]["icl"] - criteria[np.argmax([e.value for e in ends])]
        )
        for end in compress(ends, criteria < limit):
            parameters = search.likelihood.parameters(end.working)
            average = np.average(parameters.means, 0, _sizes(search.whole, end))
            rows.append(np.append(parameters.common, average))
    return np.array(rows) if rows else None


def _sizes(objective: Objective, found: Solution) -> np.ndarray:
    """Return the sum of each group's members' weights."""
    weights = take(objective.likelihood.design.unit_weights, objective.units)
    return np.bincount(found.labels, weights, found.n_groups)


def _criteria(objective: Objective, found: Solution) -> dict[str, float]:
    """Return a row of the selection table."""
    likelihood, sizes = objective.likelihood, _sizes(objective, found)
    by_group, _ = likelihood.bounds()
    llf, bayesian = found.value + likelihood.constant, {}
    if objective.hyperprior is not None:
        bayesian["elbo"] = llf
        if objective.hyperprior.stick_breaking:
            # Rho and a group's error variance have no hyperprior: charge as BIC does.
            unpenalised = by_group.shape[1] - likelihood.layout.n_params
            unpenalised += 1 if likelihood.assumptions.cov == "ar1" else 0
            bayesian["dp"] = -2 * llf + unpenalised * np.log(sizes.clip(1)).sum()
        plain = replace(objective, hyperprior=None).compiled(found.n_groups)
        vector = found.working.vector()[: -found.n_groups]
        llf = plain.evaluate(vector, found.labels, known=True)[0] + likelihood.constant
    n_params = likelihood.count_parameters(found.n_groups)
    design = likelihood.design
    bic = n_params * np.log(design.total(design.unit_nobs, of_rows=False)) - 2 * llf
    icl = bic - 2 * sizes @ np.log(np.where(sizes > 0, sizes, 1) / sizes.sum())
    counts = {"occupied": found.n_groups, "n_params": n_params}
    return counts | {"llf": llf, "bic": bic, "icl": icl} | bayesian
