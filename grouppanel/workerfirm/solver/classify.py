"""The first step: group firms by the distribution of their workers' wages."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grouppanel._errors import PanelDataError, warn
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.grouping.kmeans import fewest_groups, kmeans
from grouppanel.panel.weighting import take
from grouppanel.panel.within import demean, unit_means
from grouppanel.workerfirm.solver.network import Jobs
from grouppanel.workerfirm.solver.regression import regress

N_QUANTILES = 20
MOST_GROUPS = 2_000
_MOST_CHOSEN_GROUPS = 500


@dataclass(frozen=True)
class FirmGroups:
    """A classification of the firms."""

    labels: IntArray  # by firm; -1 for a firm with no rows
    losses: dict[int, float]  # by number of groups tried
    noise: float  # V_h / T of rule (12)
    n_without_stayers: int
    on_spells: bool = False
    n_starts: int | None = None
    n_starts_at_best: int | None = None


class _Wages(NamedTuple):
    values: FloatArray
    firm: IntArray
    masses: FloatArray | None
    n_without_stayers: int = 0


def _stayers_wages(jobs: Jobs) -> _Wages:
    """Return the paper's wages.

    A stayer gives one wage, the first. That keeps the groups independent of the movers'
    shocks, which estimate the group effects. Only a firm with no stayer falls back on
    its movers' first wages there.
    """
    rows = jobs.first[~jobs.is_mover]
    has_stayers = np.bincount(jobs.firm[rows], minlength=jobs.n_firms) > 0
    arrivals = np.concatenate([jobs.first[jobs.is_mover], jobs.moves])
    rows = np.concatenate([rows, arrivals[~has_stayers[jobs.firm[arrivals]]]])
    firm = jobs.firm[rows]
    n_without = len(np.unique(firm[~has_stayers[firm]]))
    return _Wages(_net_wages(jobs)[rows], firm, take(jobs.masses, rows), n_without)


def _spells_wages(jobs: Jobs) -> _Wages:
    """Return the mean wage of every job spell. No firm lacks one."""
    spells = jobs.spell_starts()
    masses = None if jobs.masses is None else unit_means(jobs.masses, spells)
    means = unit_means(_net_wages(jobs), spells, jobs.weights)
    return _Wages(means, jobs.firm[spells[:-1]], masses)


def _cuts(wages: _Wages) -> FloatArray:
    """Return quantiles, among as many copies of each wage as of the lightest one."""
    levels = np.arange(1, N_QUANTILES + 1) / (N_QUANTILES + 1)
    if wages.masses is None:
        return np.quantile(wages.values, levels)
    order = np.argsort(wages.values)
    ranks = np.cumsum(wages.masses[order] / wages.masses.min())
    below = np.floor((ranks[-1] - 1) * levels + 1e-7)
    return wages.values[order[np.searchsorted(ranks, below + 0.5)]]


def _distributions(wages: _Wages, n_firms: int) -> tuple[FloatArray, np.ndarray]:
    """Return the firms' distribution functions and the number of wages behind each."""
    cell = wages.firm * (N_QUANTILES + 1) + np.searchsorted(_cuts(wages), wages.values)
    tally = np.bincount(cell, wages.masses, n_firms * (N_QUANTILES + 1))
    tally = tally.reshape(n_firms, -1).cumsum(axis=1)
    sizes = tally[:, -1]
    ecdf = tally[:, :-1] / np.where(sizes > 0, sizes, 1)[:, None]
    return ecdf, sizes


def _net_wages(jobs: Jobs) -> FloatArray:
    """Take out the controls, by their variation within spells: it needs no groups."""
    if not jobs.X.shape[1]:
        return jobs.y
    spells = jobs.spell_starts()
    X, y = (demean(each, spells, jobs.weights) for each in (jobs.X, jobs.y))
    coef, _ = regress(X, jobs.X, y, jobs.masses)
    return jobs.y - jobs.X @ coef


def classify_firms(
    jobs: Jobs, n_groups: int | None, xi: float, run: Run, on_spells: bool
) -> FirmGroups:
    """Run k-means weighted by firm size; with `n_groups` None, follow rule (12).

    The `jobs` must be net of any levels.
    """
    sample = _spells_wages if on_spells else _stayers_wages
    wages = sample(jobs)
    ecdf, sizes = _distributions(wages, jobs.n_firms)
    present = sizes > 0
    ecdf, weights = ecdf[present], sizes[present].astype(float)
    # The variance of one worker's indicators, over the average size of a firm.
    variance = np.average((ecdf * (1 - ecdf)).sum(axis=1), weights=weights)
    noise = float(variance / weights.mean())
    if wages.masses is not None:  # unequal weights make a firm's mean noisier
        squares = np.bincount(wages.firm, wages.masses**2, jobs.n_firms)[present]
        noise *= float(np.mean(squares / weights))

    if n_groups is None:
        # With one wage a firm the noise is zero, which rounding would never reach.
        threshold = xi * noise + 1e-14
        clustering, losses = fewest_groups(
            ecdf,
            threshold,
            max_groups=_MOST_CHOSEN_GROUPS,
            weights=weights,
            **vars(run),
        )
        if clustering.loss > threshold:
            warn(
                f"{clustering.n_groups} groups are used, too few to meet the rule for "
                f"their number. Raise xi={xi:g}, or give n_groups."
            )
    else:
        if n_groups > min(len(ecdf), MOST_GROUPS):
            raise PanelDataError(
                f"n_groups={n_groups} is more than the {len(ecdf):,} firms or the "
                f"limit of {MOST_GROUPS:,}. For an effect for each firm, use "
                "method='fixed-effects'."
            )
        clustering = kmeans(ecdf, n_groups, weights=weights, **vars(run))
        losses = {clustering.n_groups: clustering.loss}
        if clustering.n_groups < n_groups:
            warn(
                f"The firms have only {clustering.n_groups} different wage "
                f"distributions, so there are that many groups, not {n_groups}."
            )
    labels = np.full(jobs.n_firms, -1, dtype=np.intp)
    labels[present] = clustering.labels
    starts = clustering.n_starts, clustering.n_starts_at_best
    return FirmGroups(
        labels, losses, noise, wages.n_without_stayers, on_spells, *starts
    )
