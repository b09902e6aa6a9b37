"""The decomposition by groups, with what firms' effects still vary within a group.

A firm's effect is its group's plus a remainder, which stays in the residuals of the
movers who pass through it. Two movers of one firm share that remainder and not their
errors, so the products of their residuals give its variance. A mover's residual times
the wages of the firm's other workers gives its covariance with wages. No firm needs to
be connected to any other. The assumption is that, given the groups, the firms which a
mover links have unrelated remainders.

The groups' own noise needs no correction: what it adds to the variance between them, it
takes from the residuals' products.
"""

import math

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.panel.weighting import take, weighted
from grouppanel.panel.within import unit_sums
from grouppanel.workerfirm.record import Correction
from grouppanel.workerfirm.solver.matches import Matches
from grouppanel.workerfirm.solver.moments import Decomposed, components, plug_in
from grouppanel.workerfirm.solver.network import Jobs, Laplacian, totals_by
from grouppanel.workerfirm.solver.regression import Residuals, TwoWayFit


def with_coworkers(fit: TwoWayFit, found: Residuals) -> Decomposed:
    """Correct a fit that has an effect for every group of firms."""
    jobs, nodes, matches = found.jobs, found.node_of_firm, Matches.of(found.jobs)
    wages = jobs.net_wages(fit.common)
    var_worker, var_firm, cov, var_resid = plug_in(fit, found, wages)

    totals = matches.masses * matches.means(found.y)
    # What a unit of the firm's remainder adds to the match's total of residuals.
    loadings = matches.masses * (1 - matches.shares)
    within, error = _shared_variance(jobs, matches, totals)
    with_wages = _covariance_with_others(found, matches, wages, totals, loadings)
    n_rows = weighted(jobs.counts, jobs.unit_weights).sum()
    df = jobs.spare_rows() - (len(fit.node_effects) - 1)
    noise = (
        (var_resid - within * loadings.sum() / jobs.total_mass) * n_rows / max(df, 1)
    )
    # The parts still add up to the variance of wages.
    worker = var_worker + (var_resid - noise) + within - 2 * with_wages
    return Decomposed(
        components(var_worker, var_firm, cov, var_resid),
        components(worker, var_firm + within, cov + with_wages - within, noise),
        Correction(
            "groups",
            len(wages),
            n_firms=int(np.count_nonzero(nodes >= 0)),
            var_firm_error=math.hypot(error, _error_between(fit, found)),
            similarity=_similarity(jobs, fit.node_effects[nodes]),
        ),
    )


def _shared_variance(
    jobs: Jobs, matches: Matches, totals: FloatArray
) -> tuple[float, float]:
    """Return the remainders' variance and its error, from pairs of movers in a firm."""

    def by_firm(values: FloatArray) -> FloatArray:
        return totals_by(matches.firm, values, jobs.n_firms)

    products = by_firm(totals) ** 2 - by_firm(totals**2)
    # The same sums' expectations, for independent remainders of variance one.
    rows = jobs.mover_rows
    network = Laplacian(
        jobs.firm[rows], jobs.mover_starts, jobs.n_firms, take(jobs.masses, rows)
    )
    alone = 1 - 2 * matches.shares + matches.mover_sums(matches.shares**2)
    expected = network.matrix.power(2).sum(axis=1) - by_firm(matches.masses**2 * alone)
    # A firm counts as its movers do, and not as their pairs.
    others = np.bincount(matches.firm, minlength=jobs.n_firms) - 1
    shared = others > 0
    if not shared.any():
        return 0.0, math.inf
    products, expected = (
        each[shared] / others[shared] for each in (products, expected)
    )
    variance = products.sum() / expected.sum()
    return variance, np.linalg.norm(products - variance * expected) / expected.sum()


def _covariance_with_others(
    found: Residuals,
    matches: Matches,
    wages: FloatArray,
    totals: FloatArray,
    loadings: FloatArray,
) -> float:
    """Return the remainders' covariance with `wages` net of their groups' means."""
    jobs, group = found.jobs, found.node_of_firm.clip(0)  # a firm outside has no rows
    other_rows = jobs.firm_masses[matches.firm] - matches.masses
    firm_wages = totals_by(jobs.firm, weighted(wages, jobs.masses), jobs.n_firms)
    group_means = totals_by(group, firm_wages) / totals_by(group, jobs.firm_masses)
    other_wages = firm_wages[matches.firm] - matches.masses * matches.means(wages)
    other_wages -= other_rows * group_means[group[matches.firm]]
    seen = other_rows > 1e-9 * matches.masses
    if not seen.any():
        return 0.0
    return totals[seen] @ (other_wages[seen] / other_rows[seen]) / loadings[seen].sum()


def _error_between(fit: TwoWayFit, found: Residuals) -> float:
    """Return the standard error of the variance of the groups' effects."""
    jobs = found.jobs
    shares = totals_by(found.node_of_firm.clip(0), jobs.firm_masses) / jobs.total_mass
    slopes = 2 * shares * (fit.node_effects - shares @ fit.node_effects)
    by_group = found.laplacian.solve(slopes[:, None])[:, 0]
    scores = (
        by_group[found.mover_nodes] * weighted(found.y, jobs.masses)[jobs.mover_rows]
    )
    return float(np.linalg.norm(unit_sums(scores, jobs.mover_starts)))


def _similarity(jobs: Jobs, by_firm: FloatArray) -> float:
    """Return the correlation of the group effects that movers leave and join."""
    left, joined = (by_firm[jobs.firm[jobs.moves - k]] for k in (1, 0))
    spread = left.std() * joined.std()
    return float(np.mean((left - left.mean()) * joined) / spread) if spread else 0.0
