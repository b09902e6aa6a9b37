"""Movers' matches, and the set of firms that stays connected without any one worker.

A match is all of a worker's rows in one firm, whether or not they are consecutive.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel.weighting import take
from grouppanel.panel.within import run_starts, unit_means, unit_sums
from grouppanel.workerfirm.kernels._articulation import mark_articulation_points
from grouppanel.workerfirm.solver.network import Jobs, connected_workers, totals_by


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
    kept = jobs.counts > 1
    jobs, firms = replace(jobs, X=jobs.X[:, :0]).take(kept), np.arange(jobs.n_firms)
    while len(jobs.moves):
        staying = connected_workers(jobs, firms)
        kept[kept], jobs = staying, jobs.take(staying)
        staying = ~_is_articulation_point(jobs)
        if staying.all():
            return kept
        kept[kept], jobs = staying, jobs.take(staying)
    return np.zeros_like(kept)


def _is_articulation_point(jobs: Jobs) -> BoolArray:
    """Say of each worker whether some firms are linked by nobody else."""
    from scipy.sparse import block_array, csr_array

    matches = Matches.of(jobs)
    edges = np.ones(len(matches.firm), dtype=np.int8), matches.firm, matches.starts
    worked_at = csr_array(edges, shape=(len(matches.starts) - 1, jobs.n_firms))
    graph = block_array([[None, worked_at], [worked_at.T, None]], format="csr")
    marked = np.empty(graph.shape[0], dtype=np.uint8)
    mark_articulation_points(
        graph.indptr.astype(np.intp),
        graph.indices.astype(np.intp),
        np.empty((4, len(marked)), dtype=np.intp),
        marked,
    )
    by_row = np.zeros(len(jobs.y), dtype=bool)
    by_row[matches.rows] = np.repeat(marked[matches.mover], matches.lengths)
    return by_row[jobs.first]
