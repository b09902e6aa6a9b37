"""Least squares with worker effects and node effects, and the variance decomposition.

A node is a group of firms or, for the fixed-effects estimator, one firm. Worker effects
go by demeaning, and node effects by the network's Laplacian, so no dummy is ever built.
"""

import math
from dataclasses import dataclass

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.numerics.elimination import invert
from grouppanel.panel.weighting import take, weighted
from grouppanel.panel.within import demean, unit_sums
from grouppanel.workerfirm.solver.absorbing import net_of_levels
from grouppanel.workerfirm.solver.network import Jobs, Laplacian

# A control with less weight than this in a collinear set is no part of it.
_NEGLIGIBLE_WEIGHT = 1e-5


@dataclass(frozen=True)
class TwoWayFit:
    """A fit on a connected network. Node effects average zero over first jobs."""

    common: FloatArray  # zero for a control that is not identified
    node_effects: FloatArray
    worker_mean: FloatArray
    worker_var: FloatArray
    decomposition: FloatArray
    converged: bool
    level_effects: FloatArray


@dataclass(frozen=True)
class Regression:
    """Least squares on controls from which worker and node effects were taken."""

    coef: FloatArray  # zero for a control that is not identified
    X: FloatArray
    resid: FloatArray
    inverse: FloatArray  # of X'X, with zeros for such a control
    laplacian: Laplacian
    node_of_firm: IntArray

    @property
    def kept(self) -> BoolArray:
        """Which controls the effects and the earlier controls do not span."""
        return self.inverse.diagonal() > 0

    def influence(self, jobs: Jobs, by_row: bool = False) -> FloatArray:
        """Return each worker's influence on `coef`, or each row's."""
        resid = weighted(self.resid, jobs.masses)
        if by_row:
            return weighted(self.X @ self.inverse, resid)
        scores = np.empty((len(jobs.first), len(self.coef)))
        for column, total in zip(self.X.T, scores.T, strict=True):
            total[:] = unit_sums(column * resid, jobs.starts)
        return scores @ self.inverse

    def flat_directions(self, jobs: Jobs, among: BoolArray) -> FloatArray:
        """Return the changes to `coef` that the effects absorb, as columns.

        There is one for each control `among` these that was not kept.
        """
        lost = among & ~self.kept
        directions = np.eye(len(lost))[:, lost]
        directions -= self.inverse @ (self.X.T @ weighted(self.X[:, lost], jobs.masses))
        if lost.any():
            scale = jobs.X.std(axis=0)
            sizes = np.abs(directions) * scale[:, None]
            directions[sizes < _NEGLIGIBLE_WEIGHT * scale[lost]] = 0.0
        return directions


@dataclass(frozen=True)
class Residuals:
    """What a fit leaves of its columns, which is all that its covariance needs."""

    jobs: Jobs
    y: FloatArray  # net of worker effects, node effects and controls
    # The coefficients' error adds up these regressions', each through its matrix.
    sources: list[tuple[FloatArray, Regression]]
    identified: BoolArray  # by control
    by_groups_only: BoolArray  # by control: it would not be, with every firm's effect
    node_slopes: FloatArray  # (nodes, p) the node effects of each control
    mover_nodes: IntArray  # the node of each of the movers' rows
    shares: FloatArray  # each node's share of the first jobs
    laplacian: Laplacian
    node_of_firm: IntArray

    def influence(self, by_row: bool = False) -> FloatArray:
        """Return each worker's or row's influence on the controls' coefficients."""
        parts = [
            source.influence(self.jobs, by_row) @ to.T for to, source in self.sources
        ]
        return sum(parts[1:], parts[0])


def regress(
    remainder: FloatArray,
    X: FloatArray,
    y: FloatArray,
    masses: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Regress `y` on the `remainder` of X once effects are partialled out.

    Return the coefficients and the inverse cross-product, zero for a collinear column.
    """
    sizes = np.array([len(X) * column.var() or np.inf for column in X.T])
    left = weighted(remainder, masses).T
    inverse = invert(left @ remainder, sizes)
    return inverse @ (left @ y), inverse


def regress_with_nodes(
    jobs: Jobs, node_of_firm: IntArray
) -> tuple[Regression, FloatArray, FloatArray]:
    """Regress wages on controls, on a network that need not be connected.

    Also return the node effects of each control and then of wages, and the nodes'
    shares of the first jobs, over which those effects average zero.
    """
    n_nodes = int(node_of_firm.max()) + 1
    mover_rows, mover_starts = jobs.mover_rows, jobs.mover_starts
    node = node_of_firm[jobs.firm[mover_rows]]
    masses = take(jobs.masses, mover_rows)
    laplacian = Laplacian(node, mover_starts, n_nodes, masses)

    # Only movers' rows tell nodes apart: the others need nothing beyond demeaning.
    X, resid = (demean(each, jobs.starts, jobs.weights) for each in (jobs.X, jobs.y))
    columns = [*X.T, resid]
    totals = [
        np.bincount(node, weighted(c[mover_rows], masses), n_nodes) for c in columns
    ]
    by_node = laplacian.solve(np.column_stack(totals))
    first_node = node_of_firm[jobs.firm[jobs.first]]
    shares = np.bincount(first_node, take(jobs.masses, jobs.first), n_nodes)
    shares = shares / shares.sum()
    by_node -= shares @ by_node
    for column, effects in zip(columns, by_node.T, strict=True):
        column[mover_rows] -= demean(effects[node], mover_starts, masses)
    coef, inverse = regress(X, jobs.X, resid, jobs.masses)
    resid -= X @ coef
    return Regression(coef, X, resid, inverse, laplacian, node_of_firm), by_node, shares


def regress_with_firms(jobs: Jobs) -> Regression:
    """Regress wages on controls with an effect for every firm, connected or not."""
    return regress_with_nodes(net_of_levels(jobs), np.arange(jobs.n_firms))[0]


def _within_firms(
    jobs: Jobs, grouped: Regression
) -> tuple[FloatArray, list[tuple[FloatArray, Regression]], BoolArray]:
    """Return coefficients that owe nothing to the groups, but where they must.

    A control that is constant within firms is left to the groups to identify. The
    sources of the error and a mark for each such control are returned too.
    """
    firms = regress_with_firms(jobs)
    flat, identity = firms.flat_directions(jobs, grouped.kept), np.eye(len(firms.coef))
    absorbed = np.count_nonzero(flat, axis=1) > 0
    if not absorbed.any():
        return firms.coef, [(identity, firms)], absorbed
    X, y = grouped.X @ flat, grouped.resid + grouped.X @ (grouped.coef - firms.coef)
    step, inverse = regress(X, jobs.X @ flat, y, jobs.masses)
    between = Regression(
        step, X, y - X @ step, inverse, grouped.laplacian, grouped.node_of_firm
    )
    passed_on = identity - flat @ inverse @ (weighted(X, jobs.masses).T @ grouped.X)
    sources = [(passed_on, firms), (flat, between)]
    return firms.coef + flat @ step, sources, absorbed


def fit_two_way(
    jobs: Jobs, node_of_firm: IntArray, *, within_firms: bool = False
) -> tuple[TwoWayFit, Residuals]:
    """Fit the model on a connected network.

    With `within_firms`, the controls' coefficients and the levels' effects are those
    that an effect for every firm gives, and the nodes' are fitted to what they leave.
    """
    jobs = net_of_levels(jobs, None if within_firms else node_of_firm)
    by_nodes, by_node, shares = regress_with_nodes(jobs, node_of_firm)
    coef, resid = by_nodes.coef, by_nodes.resid
    sources, by_groups_only = [(np.eye(len(coef)), by_nodes)], np.zeros(len(coef), bool)
    if within_firms and len(coef):
        coef, sources, by_groups_only = _within_firms(jobs, by_nodes)
        resid = resid + by_nodes.X @ (by_nodes.coef - coef)
    mover_rows, first_node = jobs.mover_rows, node_of_firm[jobs.firm[jobs.first]]
    node_effects = by_node[:, -1] - by_node[:, :-1] @ coef

    mover_resid = resid[mover_rows]
    squares = weighted(mover_resid, take(jobs.masses, mover_rows)) @ mover_resid
    var_resid = squares / jobs.spare_rows(jobs.is_mover)
    masses = take(jobs.masses, jobs.first)
    if jobs.weights is not None:  # that of the first wages, as they are weighted
        var_resid /= np.average(jobs.weights[jobs.first], weights=jobs.unit_weights)
    net_wages = (
        jobs.y[jobs.first] - jobs.X[jobs.first] @ coef - node_effects[first_node]
    )
    worker_mean, worker_var, decomposition = _decompose(
        net_wages, first_node, node_effects, var_resid, masses
    )
    laplacians = [by_nodes.laplacian, *(source.laplacian for _, source in sources)]
    converged = all(laplacian.converged for laplacian in laplacians)
    by_level = jobs.level_effects
    level_effects = np.zeros(0) if by_level is None else by_level @ np.append(-coef, 1)
    fit = TwoWayFit(
        coef,
        node_effects,
        worker_mean,
        worker_var,
        decomposition,
        converged,
        level_effects,
    )
    return fit, Residuals(
        jobs=jobs,
        y=resid,
        sources=sources,
        identified=by_nodes.kept,
        by_groups_only=by_groups_only,
        node_slopes=by_node[:, :-1],
        mover_nodes=node_of_firm[jobs.firm[mover_rows]],
        shares=shares,
        laplacian=by_nodes.laplacian,
        node_of_firm=node_of_firm,
    )


def _decompose(
    net_wages: FloatArray,
    node: IntArray,
    node_effects: FloatArray,
    var_resid: float,
    masses: FloatArray | None,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Apply (S6), (S7) and (22) to first wages net of controls and node effects."""
    sizes = np.bincount(node, masses, len(node_effects))
    sizes_or_nan = np.where(sizes > 0, sizes, np.nan)
    means = np.bincount(node, weighted(net_wages, masses), len(sizes)) / sizes_or_nan
    squares = np.bincount(
        node, weighted((net_wages - means[node]) ** 2, masses), len(sizes)
    )

    shares = sizes / sizes.sum()
    centered = np.nan_to_num(means - np.average(net_wages, weights=masses))
    # Flooring each node's variance, not their average, would inflate small nodes.
    within = max(squares.sum() / sizes.sum() - var_resid, 0.0)
    var_worker = shares @ centered**2 + within
    var_firm = shares @ node_effects**2
    cov = shares @ (centered * node_effects)
    spread = math.sqrt(var_worker * var_firm)
    corr = cov / spread if spread > 0 else math.nan
    variances = np.maximum(squares / sizes_or_nan - var_resid, 0.0)
    return means, variances, np.array([var_worker, var_firm, cov, corr, var_resid])
