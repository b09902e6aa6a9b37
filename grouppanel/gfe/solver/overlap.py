"""Whether the groups are so close that some units are in the wrong one."""

import numpy as np

from grouppanel.families.family import IndexFamily
from grouppanel.gfe.record import GroupFit
from grouppanel.gfe.solver.panel import Panel
from grouppanel.grouping.prediction import probabilities_of, unit_loglikes

_MOST_ROWS = 2_000_000  # times groups, or 8; a larger panel is judged by some units
_FEWEST_UNITS = 100


def misclassified_share(panel: Panel, fit: GroupFit, ssr: float | None) -> float | None:
    """Return the share of units that belong elsewhere, were the estimates the truth.

    It is None for a `Likelihood`, which a loaded result may lack.
    """
    design, family = panel.design, panel.family
    if not isinstance(family, IndexFamily):
        return None
    variance = 1.0 if ssr is None else ssr / design.nobs
    if fit.n_groups == 1 or not variance:
        return 0.0
    stride = -(-design.nobs * max(fit.n_groups, 8) // _MOST_ROWS)
    units = np.arange(
        0, design.n_units, min(stride, -(-design.n_units // _FEWEST_UNITS))
    )
    some = fit.without_levels(design.take_units(units))
    logs = unit_loglikes(some, family, fit.common, fit.effects, variance)
    chances = probabilities_of(logs + np.log(fit.masses))
    return float(1 - chances[range(len(units)), fit.labels[units]].mean())
