"""How each unit's own error variance moves ``W'V^-1 W``, on the whitened columns."""

from typing import NamedTuple, Self

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.mixed.solver.likelihood import GLS
from grouppanel.mixed.solver.panel import ScaledPanel


class UnitSlopes(NamedTuple):
    """Some units' W'V^-1 V_a V^-1 W, where a is their own error variance.

    Each is ``roots'roots + rest``: whichever form the panel has its E in.
    """

    roots: FloatArray  # (n, ., k), whose first q rows are from the span of Z
    rest: FloatArray | None  # (k, k, n)

    @classmethod
    def of(cls, panel: ScaledPanel, gls: GLS, batch: slice, S: FloatArray) -> Self:
        """Return them over all the copies, given M^-1 C on the whitened columns."""
        s, whitening = gls.variances[batch], gls.whitening
        outside = panel.weighted(1 / s, batch)
        inside = np.moveaxis(S * (s * np.sqrt(outside)), 2, 0)
        if panel.rereader is None:
            E = panel.E_of(batch)
            E = whitening.T @ (whitening.T @ E.reshape(len(E), -1)).reshape(E.shape)
            return cls(inside, E * outside)
        roots = panel.rereader.roots(batch) * np.sqrt(outside)[:, None, None]
        roots = (roots.reshape(-1, len(whitening)) @ whitening).reshape(roots.shape)
        return cls(np.concatenate([inside, roots], axis=1), None)

    def diagonals(self, q: int) -> tuple[FloatArray, FloatArray]:
        """Return the (n, k) diagonals of the parts inside and outside the span of Z."""
        inside, outside = (
            np.einsum("nik,nik->nk", part, part)
            for part in np.split(self.roots, [q], 1)
        )
        return inside, outside if self.rest is None else self.rest.diagonal()

    def last_columns(self) -> FloatArray:
        """Return (k, n)."""
        columns = np.einsum("nik,ni->kn", self.roots, self.roots[..., -1])
        return columns if self.rest is None else columns + self.rest[-1]

    def matrices(self) -> FloatArray:
        """Return (k, k, n)."""
        if self.rest is None:
            return np.moveaxis(self.roots.mT @ self.roots, 0, 2)
        return np.einsum("nqi,nqj->ijn", self.roots, self.roots) + self.rest
