"""The first step: group firms by the distribution of their stayers' wages."""

from dataclasses import dataclass

import numpy as np

from grouppanel._errors import PanelDataError, warn
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.grouping.kmeans import fewest_groups, kmeans
from grouppanel.panel.within import demean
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


def wage_distributions(jobs: Jobs) -> tuple[FloatArray, IntArray, int]:
    """Return the firms' distribution functions and the number of wages behind each.

    A stayer gives one wage, the first. That keeps the groups independent of the movers'
    shocks, which estimate the group effects. Only a firm with no stayer falls back on
    its movers' first wages there; the number of such firms is returned too.
    """
    rows = jobs.first[~jobs.is_mover]
    has_stayers = np.bincount(jobs.firm[rows], minlength=jobs.n_firms) > 0
    arrivals = np.concatenate([jobs.first[jobs.is_mover], jobs.moves])
    rows = np.concatenate([rows, arrivals[~has_stayers[jobs.firm[arrivals]]]])

    wages = _net_wages(jobs)[rows]
    cuts = np.quantile(wages, np.arange(1, N_QUANTILES + 1) / (N_QUANTILES + 1))
    cell = jobs.firm[rows] * (N_QUANTILES + 1) + np.searchsorted(cuts, wages)
    tally = np.bincount(cell, minlength=jobs.n_firms * (N_QUANTILES + 1))
    tally = tally.reshape(jobs.n_firms, -1).cumsum(axis=1)
    sizes = tally[:, -1]
    ecdf = tally[:, :-1] / np.maximum(sizes, 1)[:, None]
    return ecdf, sizes, int(np.count_nonzero(sizes) - has_stayers.sum())


def _net_wages(jobs: Jobs) -> FloatArray:
    """Take out the controls, by their variation within spells: it needs no groups."""
    if not jobs.X.shape[1]:
        return jobs.y
    spells = np.sort(np.concatenate([jobs.starts, jobs.moves]), kind="stable")
    coef, _ = regress(demean(jobs.X, spells), jobs.X, demean(jobs.y, spells))
    return jobs.y - jobs.X @ coef


def classify_firms(jobs: Jobs, n_groups: int | None, xi: float, run: Run) -> FirmGroups:
    """Run k-means weighted by firm size; with `n_groups` None, follow rule (12)."""
    ecdf, sizes, n_without_stayers = wage_distributions(jobs)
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
    return FirmGroups(labels, losses, noise, n_without_stayers)
