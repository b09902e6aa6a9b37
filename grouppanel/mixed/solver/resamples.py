"""Fit resamples of whole units from their statistics, under one error variance.

A unit that is drawn twice has two copies, and one that is not drawn has none.
"""

from dataclasses import dataclass

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.mixed.kernels._passes import Pooled
from grouppanel.mixed.solver.blocks import cov_entries
from grouppanel.mixed.solver.maximise import search_pooled
from grouppanel.mixed.solver.newton import Stopping
from grouppanel.mixed.solver.panel import ScaledPanel
from grouppanel.panel.design import Design
from grouppanel.panel.terms import INTERCEPT

# If a column of Z, X or y has less than this share of its squares to itself, the rows
# decide whether the resample can be fitted. They refuse it at 1e-12.
_LEAST_SHARE = 1e-7


def statistics_suffice(design: Design) -> bool:
    """Say whether they would show all that is wrong with a resample's rows."""
    # Without an intercept, an outcome that is constant in a resample looks like any.
    has_intercept = (
        INTERCEPT in design.x_names + design.z_names or design.entity_effects
    )
    return has_intercept and set(design.sample.collinear).isdisjoint(design.z_names)


@dataclass(frozen=True)
class Resampler:
    """A `resampling.Shortcut` to some of the coefficients."""

    panel: ScaledPanel  # with each unit's E
    restricted: bool
    stop: Stopping
    shown: IntArray | slice

    def __call__(self, units: IntArray, _rng: np.random.Generator) -> FloatArray | None:
        """Return the estimates on the units that were drawn, or None if in doubt."""
        panel = self.panel
        copies = np.bincount(units, minlength=panel.n_units).astype(np.float64)
        if panel.copies is not None:  # the lightest that was drawn stands for one
            copies *= panel.copies / panel.copies[units].min()
        kernel = Pooled(
            panel.R,
            panel.C,
            panel.sum_of_E(copies),
            panel.counts,
            panel.within_df,
            copies,
            cov_entries(panel.blocks),
            self.restricted,
        )
        best = search_pooled(panel, kernel, self.stop, len(units), _LEAST_SHARE)
        if not (best.converged and best.gls.deviance < np.inf):
            return None
        return (panel.origin + panel.x_basis @ best.gls.common)[self.shown]
