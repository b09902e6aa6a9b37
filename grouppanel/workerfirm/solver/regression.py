"""Least squares with worker effects and node effects, and the variance decomposition.

A node is a group of firms or, for the fixed-effects estimator, one firm. Worker effects
go by demeaning, and node effects by the network's Laplacian, so no dummy is ever built.
"""

import math
from dataclasses import dataclass

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.numerics.elimination import invert
from grouppanel.panel.within import demean
from grouppanel.workerfirm.solver.network import Jobs, Laplacian


@dataclass(frozen=True)
class TwoWayFit:
    """A fit on a connected network. Node effects average zero over first jobs."""

    common: FloatArray  # zero for a control that is not identified
    node_effects: FloatArray
    worker_mean: FloatArray
    worker_var: FloatArray
    decomposition: FloatArray
    converged: bool


@dataclass(frozen=True)
class Residuals:
    """What a fit leaves of its columns, which is all that its covariance needs."""

    jobs: Jobs
    X: FloatArray  # net of worker and node effects
    y: FloatArray  # net of those and of X
    inverse: FloatArray  # of X'X, with zeros for a control that is not identified
    node_slopes: FloatArray  # (nodes, p) the node effects of each control
    mover_nodes: IntArray  # the node of each of the movers' rows
    shares: FloatArray  # each node's share of the first jobs
    laplacian: Laplacian


def regress(
    remainder: FloatArray, X: FloatArray, y: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Regress `y` on the `remainder` of X once effects are partialled out.

    Return the coefficients and the inverse cross-product, zero for a collinear column.
    """
    sizes = np.array([len(X) * column.var() or np.inf for column in X.T])
    inverse = invert(remainder.T @ remainder, sizes)
    return inverse @ (remainder.T @ y), inverse


def fit_two_way(jobs: Jobs, node_of_firm: IntArray) -> tuple[TwoWayFit, Residuals]:
    """Fit the model on a connected network."""
    n_nodes = int(node_of_firm.max()) + 1
    mover_rows, mover_starts = jobs.mover_rows, jobs.mover_starts
    node = node_of_firm[jobs.firm[mover_rows]]
    laplacian = Laplacian(node, mover_starts, n_nodes)

    # Only movers' rows tell nodes apart: the others need nothing beyond demeaning.
    X, resid = demean(jobs.X, jobs.starts), demean(jobs.y, jobs.starts)
    columns = [*X.T, resid]
    totals = [np.bincount(node, column[mover_rows], n_nodes) for column in columns]
    by_node = laplacian.solve(np.column_stack(totals))
    first_node = node_of_firm[jobs.firm[jobs.first]]
    shares = np.bincount(first_node, minlength=n_nodes) / len(first_node)
    by_node -= shares @ by_node
    for column, effects in zip(columns, by_node.T, strict=True):
        column[mover_rows] -= demean(effects[node], mover_starts)
    coef, inverse = regress(X, jobs.X, resid)
    resid -= X @ coef
    node_effects = by_node[:, -1] - by_node[:, :-1] @ coef

    mover_resid = resid[mover_rows]
    var_resid = mover_resid @ mover_resid / (len(mover_rows) - jobs.is_mover.sum())
    net_wages = (jobs.y - jobs.X @ coef)[jobs.first] - node_effects[first_node]
    worker_mean, worker_var, decomposition = _decompose(
        net_wages, first_node, node_effects, var_resid
    )
    converged = laplacian.converged
    return (
        TwoWayFit(
            coef, node_effects, worker_mean, worker_var, decomposition, converged
        ),
        Residuals(jobs, X, resid, inverse, by_node[:, :-1], node, shares, laplacian),
    )


def _decompose(
    net_wages: FloatArray, node: IntArray, node_effects: FloatArray, var_resid: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Apply (S6), (S7) and (22) to first wages net of controls and node effects."""
    sizes = np.bincount(node, minlength=len(node_effects))
    sizes_or_nan = np.where(sizes > 0, sizes, np.nan)
    means = np.bincount(node, net_wages, len(sizes)) / sizes_or_nan
    squares = np.bincount(node, (net_wages - means[node]) ** 2, len(sizes))

    shares = sizes / len(node)
    centered = np.nan_to_num(means - net_wages.mean())
    # Flooring each node's variance, not their average, would inflate small nodes.
    within = max(squares.sum() / len(node) - var_resid, 0.0)
    var_worker = shares @ centered**2 + within
    var_firm = shares @ node_effects**2
    cov = shares @ (centered * node_effects)
    spread = math.sqrt(var_worker * var_firm)
    corr = cov / spread if spread > 0 else math.nan
    variances = np.maximum(squares / sizes_or_nan - var_resid, 0.0)
    return means, variances, np.array([var_worker, var_firm, cov, corr, var_resid])
