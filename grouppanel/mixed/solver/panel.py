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
from functools import partial, reduce
from typing import Self, TypeVar

import numpy as np

from grouppanel._parallel import map_batches
from grouppanel._typing import FloatArray, IntArray
from grouppanel.mixed.solver.blocks import Blocks
from grouppanel.mixed.solver.rereading import Rereader, is_wide_and_short
from grouppanel.mixed.solver.within import fit_within
from grouppanel.numerics.batches import IN_CACHE, IN_MEMORY, batches
from grouppanel.numerics.elimination import COLLINEAR, independent_columns
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.statistics import UnitStatistics, stacked_product, unit_statistics
from grouppanel.panel.weighting import take

_Outcome = TypeVar("_Outcome")

_LANES = 32  # the units that a kernel works on at once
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
    rereader: Rereader | None = None  # in place of `unit_E`

    def weighted(self, values: np.ndarray, batch: slice = slice(None)) -> np.ndarray:
        """Multiply some units' values, along the last axis, by their copies."""
        return values if self.copies is None else values * self.copies[batch]

    def total(self, values: np.ndarray | float) -> float:
        """Return the sum over all the copies of a number for each unit."""
        if not isinstance(values, np.ndarray):
            values = np.full(self.n_units, values)
        return float(self.weighted(values).sum())

    @property
    def has_unit_E(self) -> bool:
        """Whether each unit's E was kept, or can be found again."""
        return self.unit_E is not None or self.rereader is not None

    def E_of(self, batch: slice) -> FloatArray:
        """Return some units' E: (k, k, n)."""
        if self.rereader is None:
            assert self.unit_E is not None
            return self.unit_E[..., batch]
        roots = self.rereader.roots(batch)
        return np.moveaxis(roots.mT @ roots, 0, 2)

    def E_times(self, contrast: FloatArray) -> FloatArray:
        """Return each unit's E times a vector: (k, N)."""
        if self.rereader is None:
            return contrast @ self.E_of(slice(None))
        roots = map(self.rereader.roots, self.batches())
        return np.hstack([np.einsum("nik,ni->kn", r, r @ contrast) for r in roots])

    def sum_of_E(self, weights: FloatArray) -> FloatArray:
        """Return the sum of each unit's E times its weight."""
        if self.rereader is None:
            return self.E_of(slice(None)) @ weights
        return reduce(
            np.add, self.map(partial(self.rereader.sum_of_E, weights=weights))
        )

    def batches(self) -> Iterator[slice]:
        """Yield runs of units whose R and C, and as much again, fit in cache."""
        numbers = 2 * self.q * (self.q + self.p + 1) + 2
        # A wide panel still gets 256 units at a time, to repay the work of a batch, or
        # half as many if their rows are read too.
        numbers = min(numbers, 512) if self.rereader is None else 1024
        return batches(self.n_units, numbers, IN_CACHE, multiple=_LANES)

    def long_batches(self) -> list[slice]:
        """Return runs of units for a kernel that keeps nothing of each."""
        products = (self.q**2 + 1) * (self.q + self.p + 1) ** 2 // 3
        return list(
            batches(self.n_units, min(products, 2048), IN_MEMORY, multiple=_LANES)
        )

    def map(
        self, work: Callable[[slice], _Outcome], runs: list[slice] | None = None
    ) -> Iterator[_Outcome]:
        """Apply `work` to each of `runs` or of `batches`, perhaps on threads."""
        return map_batches(work, runs or list(self.batches()), self.n_jobs)

    def take(self, units: IntArray) -> Self:
        """Return some of the units, whose E must have been kept."""
        C, copies = self.C.take(units, axis=2), take(self.copies, units)
        some = replace(
            self,
            R=self.R.take(units, axis=2),
            C=C,
            unit_E=None if self.unit_E is None else self.unit_E.take(units, axis=2),
            rereader=None if self.rereader is None else self.rereader.take(units),
            between=stacked_product(C if copies is None else C * copies, C),
            copies=copies,
            counts=self.counts[units],
            within_df=self.within_df[units],
        )
        return replace(some, E=some.sum_of_E(some.weighted(np.ones(len(units)))))


def each_product(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return each unit's matrix product."""
    return np.einsum("ijn,jkn->ikn", left, right)


def scale_panel(design: Design, keep_unit_E: bool, n_jobs: int) -> ScaledPanel:
    """Return the statistics of a design."""
    scaling, q = Scaling.mixed(design), len(design.z_names)
    basis, origin = scaling.y_scale * scaling.basis, scaling.origin[q:]
    copies = design.unit_weights
    copies = None if copies is None else copies / copies.min()
    rereads = keep_unit_E and is_wide_and_short(design)
    rotate = partial(
        unit_statistics,
        design.Z,
        design.X,
        starts=design.starts,
        weights=design.weights,
        unit_weights=copies,
        nobs=design.unit_nobs,
        demean=design.entity_effects,
        keep="unit_E" if keep_unit_E and not rereads else None,
        n_jobs=n_jobs,
    )
    statistics = rotate(design.y, scaling=scaling)
    if (known := _tight_fit(statistics.E, statistics.between)) is not None:
        # Taking a multiple of X out of y only moves the origin of beta.
        origin = origin + basis[q:, q:] @ known
        scaling = replace(scaling, shift=np.append(scaling.shift[:-1], 0.0))
        del statistics
        design = replace(design, y=design.y - design.X @ origin)
        statistics = rotate(design.y, scaling=scaling)
    return ScaledPanel(
        **vars(statistics),
        blocks=design.blocks,
        origin=origin,
        x_basis=basis[q:, q:],
        z_basis=basis[:q, :q],
        y_scale=scaling.y_scale,
        copies=copies,
        rereader=Rereader(design, scaling) if rereads else None,
    )


def _tight_fit(E: FloatArray, between: FloatArray) -> FloatArray | None:
    """Return coefficients, pooled or within, that leave almost nothing of y."""
    both = np.array([E + between, E])
    squares = both.diagonal(axis1=1, axis2=2).copy()
    squares[:, -1] *= 2 * _TIGHT_FIT / COLLINEAR
    if independent_columns(both, squares)[:, -1].all():  # a quick way to rule them out
        return None
    for products, taken_out in ((both[0], None), (E, between)):
        fit = fit_within(products, taken_out)
        if fit.ssr < _TIGHT_FIT * products[-1, -1]:
            return -fit.contrast[:-1]
    return None
