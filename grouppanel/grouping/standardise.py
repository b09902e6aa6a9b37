"""The units in which the solver works: columns are centred and scaled.

A result holds nothing in these units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.families.adaptor import BoundLikelihood
from grouppanel.families.driver import fit_pooled
from grouppanel.numerics.batches import batches
from grouppanel.numerics.elimination import diagonal
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling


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
    def of(cls, design: Design, scaling: Scaling, shifts: bool = True) -> Self:
        """Return the map that undoes a scaling; period effects take up any `shifts`."""
        basis = scaling.y_scale * scaling.basis
        if not design.varying_periods:
            return cls(scaling.origin, basis)
        q, n_periods = scaling.q, design.n_periods
        gap, periods = [q] * n_periods, slice(q, q + n_periods)
        origin, basis = np.insert(scaling.origin, gap, 0), np.insert(basis, gap, 0, 1)
        whole = np.insert(basis, gap, 0, axis=0)
        whole[periods, periods] = scaling.y_scale * np.eye(n_periods)
        if shifts:
            origin[periods] = scaling.shift[-1]
            whole[periods] -= scaling.shift[:-1] @ basis
        return cls(origin, whole)

    def mixed_by(self, mixing: FloatArray | None) -> Self:
        """Return the map for a design whose ``conditioned`` form this one serves."""
        if mixing is None:
            return self
        return type(self)(mixing @ self.origin, mixing @ self.basis)

    @classmethod
    def of_likelihood(cls, bound: BoundLikelihood) -> Self:
        """Return the estimates without heterogeneity, and one row's standard errors."""
        (effects,), common = fit_pooled(bound)
        hessian = np.nan_to_num(bound.derivatives(effects, common).hessian)
        information = np.abs(diagonal(hessian).sum(axis=0))
        scales = np.sqrt(bound.data.n_rows / np.where(information, information, 1.0))
        return cls(np.append(effects, common), np.diag(scales))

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
