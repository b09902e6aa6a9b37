"""Whether the groups are so close that some units are in the wrong one."""

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel.families.family import IndexFamily
from grouppanel.gfe.record import GroupFit
from grouppanel.gfe.solver.panel import Panel
from grouppanel.panel.rows import Rows
from grouppanel.panel.within import unit_sums

_MOST_ROWS = 2_000_000  # times groups; a larger panel is judged by some of its units
_FEWEST_UNITS = 100


def misclassified_share(panel: Panel, fit: GroupFit, ssr: float | None) -> float | None:
    """Return the share of units that belong elsewhere, were the estimates the truth.

    It is None for a `Likelihood`, which a loaded result may lack.
    """
    design, family = panel.absorbed, panel.family
    if not isinstance(family, IndexFamily):
        return None
    variance = 1.0 if ssr is None else ssr / design.n_rows
    if fit.n_groups == 1 or not variance:
        return 0.0
    stride = -(-design.n_rows * fit.n_groups // _MOST_ROWS)
    units = np.arange(
        0, design.n_units, min(stride, -(-design.n_units // _FEWEST_UNITS))
    )
    design = design.take_units(units)
    rows, logs = Rows.of(design), np.empty((fit.n_groups, len(units)))
    for group, size in enumerate(fit.sizes):
        check_interrupt()
        index = rows.linear_index(fit.common, fit.effects[[group]], 0 * rows.unit)
        loglikes = np.empty((1, design.n_rows))
        family.kernel.evaluate(design.y, index, loglikes)
        logs[group] = unit_sums(loglikes[0], design.starts) / variance + np.log(size)
    odds = np.exp(logs - logs.max(axis=0))
    return float(
        1 - np.mean(odds[fit.labels[units], range(len(units))] / odds.sum(axis=0))
    )
