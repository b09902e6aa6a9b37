"""The first step: group firms by the distribution of their workers' wages."""

from dataclasses import dataclass

import numpy as np

from grouppanel._errors import PanelDataError, warn
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.grouping.kmeans import fewest_groups, kmeans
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


def _stayers_wages(jobs: Jobs) -> tuple[FloatArray, IntArray, int]:
    """Return the paper's wages, and their firms.

    A stayer gives one wage, the first. That keeps the groups independent of the movers'
    shocks, which estimate the group effects. Only a firm with no stayer falls back on
    its movers' first wages there; the number of such firms is returned too.
    """
    rows = jobs.first[~jobs.is_mover]
    has_stayers = np.bincount(jobs.firm[rows], minlength=jobs.n_firms) > 0
    arrivals = np.concatenate([jobs.first[jobs.is_mover], jobs.moves])
    rows = np.concatenate([rows, arrivals[~has_stayers[jobs.firm[arrivals]]]])
    firm = jobs.firm[rows]
    return _net_wages(jobs)[rows], firm, len(np.unique(firm[~has_stayers[firm]]))


def _spells_wages(jobs: Jobs) -> tuple[FloatArray, IntArray, int]:
    """Return the mean wage of every job spell, and its firm. No firm lacks one."""
    spells = jobs.spell_starts()
    return unit_means(_net_wages(jobs), spells), jobs.firm[spells[:-1]], 0


def _distributions(
    wages: FloatArray, firm: IntArray, n_firms: int
) -> tuple[FloatArray, IntArray]:
    """Return the firms' distribution functions and the number of wages behind each."""
    cuts = np.quantile(wages, np.arange(1, N_QUANTILES + 1) / (N_QUANTILES + 1))
    cell = firm * (N_QUANTILES + 1) + np.searchsorted(cuts, wages)
    tally = np.bincount(cell, minlength=n_firms * (N_QUANTILES + 1))
    tally = tally.reshape(n_firms, -1).cumsum(axis=1)
    sizes = tally[:, -1]
    ecdf = tally[:, :-1] / np.maximum(sizes, 1)[:, None]
    return ecdf, sizes


def _net_wages(jobs: Jobs) -> FloatArray:
    """Take out the controls, by their variation within spells: it needs no groups."""
    if not jobs.X.shape[1]:
        return jobs.y
    spells = jobs.spell_starts()
    coef, _ = regress(demean(jobs.X, spells), jobs.X, demean(jobs.y, spells))
    return jobs.y - jobs.X @ coef


def classify_firms(
    jobs: Jobs, n_groups: int | None, xi: float, run: Run, on_spells: bool
) -> FirmGroups:
    """Run k-means weighted by firm size; with `n_groups` None, follow rule (12)."""
    sample = _spells_wages if on_spells else _stayers_wages
    wages, firm, n_without_stayers = sample(jobs)
    ecdf, sizes = _distributions(wages, firm, jobs.n_firms)
    present = sizes > 0
    ecdf, weights = ecdf[present], sizes[present].astype(float)
    # The variance of one worker's indicators, over the average size of a firm.
    variance = np.average((ecdf * (1 - ecdf)).sum(axis=1), weights=weights)
    noise = float(variance / weights.mean())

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
    return FirmGroups(labels, losses, noise, n_without_stayers, on_spells, *starts)
