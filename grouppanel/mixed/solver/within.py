"""Least squares from cross-products, with a free coefficient on Z for every unit."""

from dataclasses import dataclass

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.numerics.elimination import COLLINEAR
from grouppanel.numerics.spectral import Spectrum

# The share of a sum of squares that may be rounding error, if it came from the rows.
ROUNDING = 1e-22


@dataclass(frozen=True)
class WithinFit:
    """What the variation within units says of beta."""

    contrast: FloatArray  # (k,) the weights (-beta, 1) that turn W into residuals
    inverse: FloatArray  # (p, p) a generalised inverse of X's block of E
    rank: int
    absorbed: FloatArray  # (p, p - rank) the combinations of X that Z spans
    ssr: float


def fit_within(E: FloatArray, between: FloatArray | None = None) -> WithinFit:
    """Solve the normal equations in `E`. What the rotation took out is `between`."""
    squares = E.diagonal()[:-1]
    varies = squares > (0.0 if between is None else ROUNDING * between.diagonal()[:-1])
    both_vary = np.outer(varies, varies)
    spectrum = Spectrum.of(E[:-1, :-1] * both_vary, np.where(varies, squares, 1.0))
    inverse = spectrum.inverse() * both_vary
    absorbed = spectrum.directions[:, spectrum.values <= COLLINEAR]
    contrast = np.append(-inverse @ E[:-1, -1], 1.0)
    rank = len(squares) - absorbed.shape[1]
    return WithinFit(contrast, inverse, rank, absorbed, contrast @ E @ contrast)
