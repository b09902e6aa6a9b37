"""The units in which the solver works: columns are centred and scaled.

A result holds nothing in these units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.gre.options import Assumptions
from grouppanel.numerics.batches import batches
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling


def column_scaling(design: Design, assumptions: Assumptions) -> Scaling:
    """Centre and scale the columns, as far as that leaves the prior's form alone."""
    if assumptions.mean == "zero":  # no period effect can make up for a shift
        design = replace(design, varying_periods=False)
    scaling = Scaling.grouped(design)
    shift, scale = scaling.shift.copy(), scaling.scale.copy()
    for j, intercept in enumerate(scaling.anchor[: scaling.q]):
        together = any({j, intercept} <= set(block) for block in design.blocks)
        if assumptions.cov == "diagonal" or not together:
            scale[j] = np.hypot(shift[j], scale[j])
            shift[j] = 0.0
    if not assumptions.family.is_least_squares:
        shift[-1], scale[-1] = 0.0, 1.0
    return replace(scaling, shift=shift, scale=scale)


def standard_columns(design: Design, scaling: Scaling, chosen: slice) -> FloatArray:
    """Return some columns of ``[Z X y]``, standardised and stored by rows."""
    columns = [*design.Z.T, *design.X.T, design.y][chosen]
    out = np.empty((design.n_rows, len(columns)))
    for rows in batches(design.n_rows, 4 * len(columns)):  # transpose within the cache
        for j, shift in enumerate(scaling.shift[chosen]):
            out[rows, j] = (columns[j][rows] - shift) / scaling.scale[chosen][j]
    return out


@dataclass(frozen=True)
class Standardisation:
    """A group's ``[means (d), common (p)]`` are ``origin + basis @ standardised``."""

    origin: FloatArray
    basis: FloatArray  # block upper triangular: the common do not depend on the means

    @classmethod
    def of(cls, design: Design, scaling: Scaling, mean: str) -> Self:
        """Return the map that undoes a scaling of the columns."""
        basis = scaling.y_scale * scaling.basis
        if not design.varying_periods:
            return cls(scaling.origin, basis)
        d = design.n_periods
        origin, whole = np.pad(scaling.origin, (d, 0)), np.pad(basis, (d, 0))
        whole[:d, :d] = scaling.y_scale * np.eye(d)
        if mean != "zero":  # the period effects make up for every shift
            origin[:d] = scaling.shift[-1]
            whole[:d, d:] = -scaling.shift[:-1] @ basis
        return cls(origin, whole)

    @cached_property
    def inverse(self) -> FloatArray:
        """The inverse of `basis`."""
        return np.asarray(np.linalg.inv(self.basis), dtype=float)

    def restore(self, means: FloatArray, common: FloatArray) -> tuple[FloatArray, ...]:
        """Return standardised (., d) means and common in the user's units."""
        d = means.shape[-1]
        at_zero = self.origin + self.basis[:, d:] @ common
        return at_zero[:d] + means @ self.basis[:d, :d].T, at_zero[d:]

    def apply(self, means: FloatArray, common: FloatArray) -> tuple[FloatArray, ...]:
        """Undo `restore`."""
        d = means.shape[-1]
        common = self.inverse[d:, d:] @ (common - self.origin[d:])
        at_zero = self.origin[:d] + self.basis[:d, d:] @ common
        return (means - at_zero) @ self.inverse[:d, :d].T, common
