"""Pesaran's (2021) test of dependence between the units' residuals."""

from dataclasses import dataclass

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._parallel import check_interrupt
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.base.testing import Test
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.report.content import Report

_ROUNDING = 1e-12  # of a sum of squares


@dataclass(frozen=True, repr=False)
class CDTest(Test):
    """What `Results.cd_test` returns.

    Attributes
    ----------
    statistic : float
        Standard normal if the units' errors are at most weakly dependent.
    pvalue : float
        Two-sided.
    mean_correlation : float
        Over the pairs of units.
    n_pairs : int
        Those whose residuals both vary in the periods that they share.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> model = gp.MixedCoefREML.from_formula("lwage ~ (1 | nr)", wages, time="year")
    >>> model.fit().cd_test().n_pairs
    148240
    """

    statistic: float
    pvalue: float
    mean_correlation: float
    n_pairs: int
    _has_period_terms: bool = False

    def _report(self) -> Report:
        facts: list[tuple[str, object]] = [
            ("CD", self.statistic),
            ("P-value", f"{self.pvalue:.4f}"),
            ("Mean correlation", self.mean_correlation),
            ("Pairs of units", self.n_pairs),
        ]
        note = (
            "A rejection says that units share shocks. TimeEffects or period_mean() "
            "terms allow for them, and cluster= can include the period."
        )
        if self._has_period_terms:
            note = (
                "Period effects and period means pull this statistic below zero, so it "
                "rejects too often here (Juodis and Reese, 2022)."
            )
        return Report("Pesaran's test of cross-sectional dependence", facts, [], [note])


def cd_test(design: Design, resid: FloatArray, is_used: BoolArray | bool) -> CDTest:
    """Add up the pairs' correlations, each times the root of the periods it is over.

    Units with the same periods are added up before they are paired, so the time is
    linear in the units for a given number of such patterns.
    """
    from scipy.special import ndtr

    if design.period is None:
        raise PanelDataError("cd_test() needs time= to line up the units' residuals.")
    remedy = "Test a sample of the units, or those with every period."
    size = design.n_units * design.n_periods
    check_size("Cells of units by periods", size, MAX_CELLS // 4, remedy)
    values = np.zeros((design.n_units, design.n_periods))
    seen = np.zeros(values.shape, dtype=bool)
    values[design.unit, design.period] = np.where(is_used, design.demean(resid), 0.0)
    seen[design.unit, design.period] = is_used
    packed = np.packbits(seen, axis=1)
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, firsts, pattern = np.unique(keys, return_index=True, return_inverse=True)
    masks = seen[firsts].astype(float)
    size = len(masks) ** 2 * design.n_periods
    check_size("Periods in pairs of patterns of gaps", size, MAX_CELLS // 4, remedy)

    floor = _ROUNDING * (values**2).sum(axis=1).mean()
    sums = np.zeros((len(masks), *masks.shape))
    counts = np.zeros((len(masks),) * 2)
    order = np.argsort(pattern)
    members = np.split(order, np.cumsum(np.bincount(pattern))[:-1])
    for own, units in enumerate(members):
        check_interrupt()
        for some in batches(len(units), sum(masks.shape), IN_MEMORY):
            shared = masks * masks[own]
            total, count = _standardised_sums(values[units[some]], shared, floor)
            sums[own] += total
            counts[own] += count
    correlations = np.einsum("abt,bat->ab", sums, sums) - np.diag(counts.diagonal())
    n_pairs = round((np.sum(counts * counts.T) - np.trace(counts)) / 2)
    if not n_pairs:
        raise PanelDataError(
            "No two units have residuals that vary in the same periods."
        )
    statistic = np.sum(np.sqrt(masks @ masks.T) * correlations) / 2 / np.sqrt(n_pairs)
    has_means = any("period_mean(" in n for n in design.x_names + design.z_names)
    has_effects = design.has_time_effects or design.varying_periods
    has_effects |= any(
        str(getattr(design.periods, "name", "")) in name for name in design.levels
    )
    return CDTest(
        float(statistic),
        float(2 * ndtr(-abs(statistic))),
        float(correlations.sum() / 2 / n_pairs),
        n_pairs,
        has_means or has_effects,
    )


def _standardised_sums(
    values: FloatArray, masks: FloatArray, floor: float
) -> tuple[FloatArray, FloatArray]:
    """Standardise each row on each mask's periods; add up those that vary there."""
    sizes = masks.sum(axis=1).clip(1)
    means = values @ masks.T / sizes
    squares = values**2 @ masks.T - sizes * means**2
    scales = np.where(squares > floor, squares, np.inf) ** -0.5
    total = scales.T @ values - (scales * means).sum(axis=0)[:, None]
    return total * masks, np.count_nonzero(scales, axis=0)
