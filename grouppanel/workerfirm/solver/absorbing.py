"""Take the effects of ``absorb`` out of the wages and the controls.

Each column loses the levels' part of its regression on workers, nodes and levels. What
the workers and the nodes then leave of it is the same, so the coefficients and the
residuals are exact. Whatever of the levels the nodes or the workers could fit as well,
such as an industry that no firm changes, stays with those.
"""

from dataclasses import replace

import numpy as np

from grouppanel._errors import ConvergenceWarning, warn
from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.sweep import Levels, Sweep
from grouppanel.workerfirm.solver.network import Jobs


def net_of_levels(jobs: Jobs, node_of_firm: IntArray | None = None) -> Jobs:
    """Fit the levels beside the nodes, or every firm, unless that has been done."""
    levels = jobs.levels
    if jobs.level_effects is not None or not levels.codes:
        return jobs
    node = jobs.firm if node_of_firm is None else node_of_firm[jobs.firm]
    workers = np.arange(len(jobs.first))
    with_nodes = Levels([*levels.codes, node], [*levels.sizes, node.max() + 1])
    columns = [np.ascontiguousarray(column) for column in (*jobs.X.T, jobs.y)]
    fitted = Sweep(with_nodes, jobs.masses, jobs.starts, workers).fit(columns)
    if not fitted.converged:
        warn("The effects of absorb= did not converge.", ConvergenceWarning)
    effects = fitted.levels[: levels.firsts[-1]].copy()
    del fitted
    _centre(effects, jobs, node)
    del node, with_nodes
    _centre(effects, jobs, jobs.worker_codes())

    net = np.array(columns)
    for column, of_column in zip(net, effects.T, strict=True):
        levels.add_to(column, -of_column)
    return replace(jobs, X=net[:-1].T, y=net[-1], level_effects=effects)


def _centre(effects: FloatArray, jobs: Jobs, links: IntArray) -> None:
    """Give each term's effects the mean zero in each set that the `links` connect."""
    levels = jobs.levels
    masses = levels.split(levels.totals(jobs.masses))
    parts = levels.split(effects), masses, levels.connected_sets(links)
    for of_term, mass, sets in zip(*parts, strict=True):
        totals = np.bincount(sets, mass)
        for column in of_term.T:
            means = np.bincount(sets, mass * column) / np.where(totals > 0, totals, 1)
            column -= means[sets]
