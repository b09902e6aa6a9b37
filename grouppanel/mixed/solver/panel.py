"""The units' statistics on centred and scaled columns, and the way back.

R, C and E are those of ``panel/statistics.py``, for the k = p + 1 columns of
``W = [X y]``. In a unit's rotated rows V is block diagonal: ``M = s I + R D R'`` on the
span of Z, and ``s I`` off it. So ``W'V^-j W = C'M^-j C + E / s^j``, with no
subtraction, and D is never inverted. The unit axis is always last.

Under sampling weights each unit stands for some `copies` of itself, and the lightest
for one. That scale matters to REML alone, whose penalty does not grow with the copies.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np

from grouppanel._parallel import map_batches
from grouppanel._typing import FloatArray, IntArray
from grouppanel.mixed.solver.blocks import Blocks
from grouppanel.mixed.solver.within import fit_within
from grouppanel.numerics.batches import IN_CACHE, IN_MEMORY, batches
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.statistics import UnitStatistics, stacked_product, unit_statistics
from grouppanel.panel.weighting import take, weighted

_Outcome = TypeVar("_Outcome")

_TIGHT_FIT = 1e-5  # the unexplained share of y, below which squares lose their digits


@dataclass(frozen=True, kw_only=True)
class ScaledPanel(UnitStatistics):
    """In the user's units, ``beta = origin + x_basis @ scaled``; g is alike, from 0."""

    blocks: Blocks
    origin: FloatArray
    x_basis: FloatArray
    z_basis: FloatArray
    y_scale: float
    n_jobs: int = 1
    copies: FloatArray | None = None

    def weighted(self, values: np.ndarray, batch: slice = slice(None)) -> np.ndarray:
        """Multiply some units' values, along the last axis, by their copies."""
        return values if self.copies is None else values * self.copies[batch]

    def total(self, values: np.ndarray | float) -> float:
        """Return the sum over all the copies of a number for each unit."""
        return float(self.weighted(np.broadcast_to(values, self.n_units)).sum())

    @property
    def each_E(self) -> FloatArray:
        """`unit_E`, which must have been kept."""
        assert self.unit_E is not None
        return self.unit_E

    def sum_of_E(self, weights: FloatArray) -> FloatArray:
        """Return the sum of each unit's E times its weight."""
        return self.each_E @ weights

    def batches(self) -> Iterator[slice]:
        """Yield runs of units whose R and C, and as much again, fit in cache."""
        numbers = 2 * self.q * (self.q + self.p + 1) + 2
        # A wide panel still gets 256 units at a time, to repay the work of a batch.
        return batches(self.n_units, min(numbers, 512), IN_CACHE, multiple=16)

    def long_batches(self) -> list[slice]:
        """Return runs of units for a kernel that keeps nothing of each."""
        products = (self.q**2 + 1) * (self.q + self.p + 1) ** 2 // 3
        return list(batches(self.n_units, min(products, 2048), IN_MEMORY, multiple=16))

    def map(
        self, work: Callable[[slice], _Outcome], runs: list[slice] | None = None
    ) -> Iterator[_Outcome]:
        """Apply `work` to each of `runs` or of `batches`, perhaps on threads."""
        return map_batches(work, runs or list(self.batches()), self.n_jobs)

    def take(self, units: IntArray) -> Self:
        """Return some of the units. Without `unit_E`, they get their share of E."""
        C, within_df = self.C.take(units, axis=2), self.within_df[units]
        copies = take(self.copies, units)
        if self.unit_E is None:
            share = weighted(within_df, copies).sum() / self.total(self.within_df)
            unit_E, E = None, share * self.E
        else:
            unit_E = self.unit_E.take(units, axis=2)
            E = unit_E.sum(axis=2) if copies is None else unit_E @ copies
        return replace(
            self,
            R=self.R.take(units, axis=2),
            C=C,
            E=E,
            unit_E=unit_E,
            between=stacked_product(C if copies is None else C * copies, C),
            copies=copies,
            counts=self.counts[units],
            within_df=within_df,
        )


def each_product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return each unit's matrix product."""
    return np.einsum("ijn,jkn->ikn", left, right)


def scale_panel(design: Design, keep_unit_E: bool, n_jobs: int) -> ScaledPanel:
    """Return the statistics of a design."""
    scaling, q = Scaling.mixed(design), len(design.z_names)
    basis, origin = scaling.y_scale * scaling.basis, scaling.origin[q:]
    copies = design.unit_weights
    copies = None if copies is None else copies / copies.min()
    rotate = partial(
        unit_statistics,
        design.Z,
        design.X,
        starts=design.starts,
        weights=design.weights,
        unit_weights=copies,
        demean=design.entity_effects,
        keep="unit_E" if keep_unit_E else None,
        n_jobs=n_jobs,
    )
    statistics = rotate(design.y, scaling=scaling)
    if (known := _tight_fit(statistics.E, statistics.between)) is not None:
        # Taking a multiple of X out of y only moves the origin of beta.
        origin = origin + basis[q:, q:] @ known
        uncentred = replace(scaling, shift=np.append(scaling.shift[:-1], 0.0))
        del statistics
        statistics = rotate(design.y - design.X @ origin, scaling=uncentred)
    return ScaledPanel(
        **vars(statistics),
        blocks=design.blocks,
        origin=origin,
        x_basis=basis[q:, q:],
        z_basis=basis[:q, :q],
        y_scale=scaling.y_scale,
        copies=copies,
    )


def _tight_fit(E: FloatArray, between: FloatArray) -> FloatArray | None:
    """Return coefficients, pooled or within, that leave almost nothing of y."""
    for products, taken_out in ((E + between, None), (E, between)):
        fit = fit_within(products, taken_out)
        if fit.ssr < _TIGHT_FIT * products[-1, -1]:
            return -fit.contrast[:-1]
    return None
