"""Movers' matches, and the set of firms that stays connected without any one worker.

A match is all of a worker's rows in one firm, whether or not they are consecutive.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel.weighting import take, weighted
from grouppanel.panel.within import run_starts, unit_means, unit_sums
from grouppanel.workerfirm.kernels._network import mark_articulation_points
from grouppanel.workerfirm.solver.network import Jobs, totals_by


@dataclass(frozen=True)
class Matches:
    """The movers' matches, sorted by mover. A resample's copies of a mover are one."""

    rows: IntArray  # of the jobs, by match and then by time
    row_starts: IntArray  # where each match starts among `rows`
    starts: IntArray  # where each mover starts among the matches
    firm: IntArray
    row_masses: FloatArray | None = None  # of `rows`

    @classmethod
    def of(cls, jobs: Jobs) -> Self:
        """Return the matches of `jobs`, which must have a mover."""
        person = np.flatnonzero(jobs.is_mover)
        if jobs.copy_of is not None:
            person = jobs.copy_of[person]
        person = np.repeat(person, jobs.counts[jobs.is_mover])
        key = person * jobs.n_firms + jobs.firm[jobs.mover_rows]
        order = np.argsort(key, kind="stable")
        row_starts = run_starts(key[order])
        person, firm = np.divmod(key[order[row_starts[:-1]]], jobs.n_firms)
        rows = jobs.mover_rows[order]
        return cls(rows, row_starts, run_starts(person), firm, take(jobs.masses, rows))

    @cached_property
    def lengths(self) -> IntArray:
        """Each match's number of rows."""
        return np.diff(self.row_starts)

    @cached_property
    def masses(self) -> np.ndarray:
        """That number, with any weights."""
        if self.row_masses is None:
            return self.lengths
        return unit_sums(self.row_masses, self.row_starts)

    @cached_property
    def mover(self) -> IntArray:
        """Each match's mover."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def shares(self) -> FloatArray:
        """Each match's share of its mover's rows."""
        return self.masses / self.mover_sums(self.masses)

    def means(self, by_row: FloatArray) -> FloatArray:
        """Return each match's mean, given a value for every row of the jobs."""
        return unit_means(by_row[self.rows], self.row_starts, self.row_masses)

    def mover_sums(self, by_match: np.ndarray) -> FloatArray:
        """Return, for each match, the total over its mover's matches."""
        return totals_by(self.mover, by_match)[self.mover]

    def mover_means(self, by_match: FloatArray) -> FloatArray:
        """Return, for each match, the mean over its mover's rows."""
        return self.mover_sums(self.shares * by_match)


def leave_out_workers(jobs: Jobs) -> BoolArray:
    """Mark the workers of the leave-out set of Kline, Saggio and Solvsten (2020).

    Movers who alone hold some firms together go, with all but the largest of the sets
    that they leave, until there is no such mover. So do workers with one row, whose
    error cannot be told from their effect. There may be nobody left.
    """
    if not len(jobs.moves):
        return np.zeros(len(jobs.first), dtype=bool)
    # A stayer stands at the firm's vertex. The movers' vertices follow the firms'.
    matches, n_firms = Matches.of(jobs), jobs.n_firms
    graph, vertex = _graph(matches, n_firms), jobs.firm[jobs.first]
    mover = n_firms + np.repeat(matches.mover, matches.lengths)
    vertex[jobs.worker_codes()[matches.rows]] = mover
    n_vertices, is_repeated = len(graph[0]) - 1, jobs.counts > 1
    del matches, mover
    sizes = totals_by(vertex, weighted(is_repeated, jobs.unit_weights), n_vertices)

    roots, work = np.zeros(n_vertices, np.intp), np.empty((4, n_vertices), np.intp)
    is_hinge = np.empty(n_vertices, dtype=np.uint8)
    while (roots[n_firms:] >= 0).any():
        mark_articulation_points(*graph, roots, work, is_hinge)
        # A mover's component has several firms, and its root is the first of them.
        is_linked = np.bincount(roots[n_firms:] + 1, minlength=n_firms + 1)[1:] > 0
        of_root = totals_by(roots + 1, sizes, n_firms + 1)[1:]
        roots[roots != np.argmax(of_root * is_linked)] = -1
        hinges = n_firms + np.flatnonzero(is_hinge[n_firms:] & (roots[n_firms:] >= 0))
        if not len(hinges):
            return (roots[vertex] >= 0) & is_repeated
        roots[hinges] = -1
    return np.zeros_like(is_repeated)


def _graph(matches: Matches, n_firms: int) -> tuple[IntArray, IntArray]:
    """Return where each firm's and then each mover's neighbours start, and those."""
    from scipy.sparse import csr_array

    edges = np.ones(len(matches.firm), dtype=np.int8), matches.firm, matches.starts
    by_firm = csr_array(edges, shape=(len(matches.starts) - 1, n_firms)).tocsc()
    starts = np.append(by_firm.indptr[:-1], by_firm.nnz + matches.starts)
    return starts, np.append(by_firm.indices.astype(np.intp) + n_firms, matches.firm)
