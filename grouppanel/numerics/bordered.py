"""Linear systems with one block for each group, bordered by common parameters.

With p common parameters c, and k effects e_g in each of G groups, the system is::

    D c   + sum_g C_g e_g = r
    B_g c +       A_g e_g = r_g

The blocks A_g are eliminated, so the work is linear in G.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from grouppanel._typing import FloatArray, IntArray


def sum_by_group(values: FloatArray, labels: IntArray, n_groups: int) -> FloatArray:
    """Add up (N, ...) `values` into (G, ...)."""
    totals = np.zeros((n_groups, *values.shape[1:]))
    np.add.at(totals, labels, values)
    return totals


@dataclass(frozen=True)
class Bordered:
    """The system above, with its blocks eliminated."""

    block_inverse: FloatArray  # (G, k, k) A_g^-1
    response: FloatArray  # (G, k, p) A_g^-1 B_g: how e_g falls as c rises
    feedback: FloatArray  # (G, p, k) C_g A_g^-1
    common_inverse: FloatArray  # (p, p) the inverse of D - sum_g C_g A_g^-1 B_g

    @classmethod
    def eliminate(
        cls,
        block_inverse: FloatArray,
        B: FloatArray,
        D: FloatArray,
        invert: Callable[[FloatArray], FloatArray],
        C: FloatArray | None = None,
    ) -> Self:
        """Form the Schur complement, and `invert` it. By default C_g is B_g'."""
        response = block_inverse @ B
        feedback = response.mT if C is None else C @ block_inverse
        flat = (B.shape[0] * B.shape[1], B.shape[2])
        schur = D - feedback.mT.reshape(flat).T @ B.reshape(flat)
        return cls(block_inverse, response, feedback, invert(schur))

    def solve(self, r: FloatArray, r_g: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return c (p,) and the effects (G, k)."""
        common = self.common_inverse @ (r - np.einsum("gpk,gk->p", self.feedback, r_g))
        direct = np.einsum("gij,gj->gi", self.block_inverse, r_g)
        return common, direct - self.response @ common

    @property
    def loadings(self) -> FloatArray:
        """How c and then the flat effects move with c: (p + G k, p)."""
        n_groups, k, p = self.response.shape
        return np.vstack([np.eye(p), -self.response.reshape(n_groups * k, p)])
