"""Centre and scale columns without changing the model, and map estimates back."""

from dataclasses import dataclass

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.panel._statistics import moments
from grouppanel.panel.design import Design
from grouppanel.panel.terms import INTERCEPT


def _moments(
    columns: FloatArray, weights: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """Return each column's mean and variance, without a temporary of its size."""
    if weights is not None:
        shares = weights / weights.sum()
        means = columns[0] + [shares @ (x - x[0]) for x in columns.T]
        pairs = zip(columns.T, means, strict=True)
        return means, np.array([shares @ (x - mean) ** 2 for x, mean in pairs])
    found = [moments(np.ascontiguousarray(x, np.float64)) for x in columns.T]
    means, variances = np.array(found).reshape(-1, 2).T
    return means, variances


def _position(names: tuple[str, ...]) -> int | None:
    return names.index(INTERCEPT) if INTERCEPT in names else None


@dataclass(frozen=True)
class Scaling:
    """Column j of ``[Z X y]`` is used as ``(column - shift[j]) / scale[j]``.

    A column is shifted only where an intercept can make up for it. Coefficients are
    stacked as ``[alpha (q), theta (p)]``, and the original ones are
    ``origin + y_scale * basis @ scaled``.

    Attributes
    ----------
    anchor
        For each column, the position of the intercept that takes up its shift, or -1
        if period effects do or there is no shift.
    """

    shift: FloatArray
    scale: FloatArray
    anchor: np.ndarray
    q: int

    @classmethod
    def mixed(cls, design: Design) -> "Scaling":
        """Scale for random coefficients: Z is centred within its intercept's block."""
        q, p = len(design.z_names), len(design.x_names)
        anchor = np.full(q + p + 1, -1)
        if (z := _position(design.z_names)) is not None:
            anchor[list(next(block for block in design.blocks if z in block))] = z
        if (x := _position(design.x_names)) is not None:
            anchor[q:] = q + x
        return cls._build(design, anchor, anchor >= 0)

    @classmethod
    def grouped(cls, design: Design) -> "Scaling":
        """Scale for a design from ``grouped()``, whose groups have free means."""
        q, p = len(design.z_names), len(design.x_names)
        anchor = np.full(q + p + 1, -1)
        if design.varying_periods:
            return cls._build(design, anchor, anchor < 0)
        if (z := _position(design.z_names)) is not None:
            anchor[:] = z
        elif (x := _position(design.x_names)) is not None:
            anchor[q:] = q + x
        return cls._build(design, anchor, anchor >= 0)

    @classmethod
    def _build(
        cls, design: Design, anchor: np.ndarray, centred: np.ndarray
    ) -> "Scaling":
        matrices = design.Z, design.X, design.y[:, None]
        parts = [_moments(each, design.weights) for each in matrices]
        means, variances = (np.concatenate(part) for part in zip(*parts, strict=True))
        shift = np.where(centred & (anchor != np.arange(len(anchor))), means, 0.0)
        scale = np.sqrt(variances + (means - shift) ** 2)
        return cls(shift, np.where(scale > 0, scale, 1.0), anchor, len(design.z_names))

    @property
    def y_scale(self) -> float:
        """What the outcome is divided by."""
        return float(self.scale[-1])

    @property
    def basis(self) -> FloatArray:
        """B such that the scaled ``[Z X]`` is ``[Z X] @ B``."""
        basis = np.diag(1 / self.scale[:-1])
        for j in np.flatnonzero(self.anchor[:-1] >= 0):
            basis[self.anchor[j], j] -= self.shift[j] / self.scale[j]
        return basis

    @property
    def origin(self) -> FloatArray:
        """The original coefficients when the scaled ones are all zero."""
        origin = np.zeros(len(self.scale) - 1)
        if self.anchor[-1] >= 0:
            origin[self.anchor[-1]] = self.shift[-1]
        return origin
