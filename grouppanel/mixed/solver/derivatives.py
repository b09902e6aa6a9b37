"""The exact first and second derivatives of the deviance, in one pass over the units.

V is linear in the variance parameters, with derivatives V_a. For GLS residuals r, let

    K_ab = tr(V^-1 V_a V^-1 V_b)          P_a = X'V^-1 V_a V^-1 X
    Q_ab = X'V^-1 V_a V^-1 V_b V^-1 X     u_a = X'V^-1 V_a V^-1 r

With c = 1 under REML and 0 under ML, the deviance has

    gradient   tr(V^-1 V_a) - c tr(Phi P_a) - r'V^-1 V_a V^-1 r
    expected   K_ab - 2c tr(Phi Q_ab) + c tr(Phi P_a Phi P_b)
    observed   2 (r'V^-1 V_a V^-1 V_b V^-1 r - u_a'Phi u_b) - expected

The columns of W are whitened so that Phi = I and the last is r. An error variance
is measured relative to its present value, so no derivative depends on its size.
"""

from dataclasses import dataclass
from functools import cache, reduce
from typing import Literal

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.mixed.kernels._passes import score_units
from grouppanel.mixed.solver.arrow import Arrow
from grouppanel.mixed.solver.blocks import cov_basis
from grouppanel.mixed.solver.likelihood import GLS, Deviance
from grouppanel.panel.statistics import stacked_product

# "nearly observed" leaves out tr(Phi P_a Phi P_b), which costs p^4 for each unit with
# a variance of its own, and is of relative order p / N.
Curvature = Literal["expected", "observed", "nearly observed"]


@dataclass(frozen=True)
class Derivatives:
    """The derivatives at a point, split into head and tail as in ``arrow.py``.

    The head is D's free entries, then the error variance if it is common.
    """

    cov_gradient: FloatArray  # (q, q) G, such that the deviance moves by tr(G dD)
    head_gradient: FloatArray  # (h,)
    tail_gradient: FloatArray  # (n,)
    curvature: Arrow
    precision: FloatArray  # (q, q) the mean of Z'V^-1 Z
    head_P: FloatArray  # (h, m) each P_a, packed
    tail_P: FloatArray  # (n, m)


@cache
def _triangle(p: int) -> tuple[IntArray, IntArray, FloatArray]:
    rows, columns = np.tril_indices(p)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2.0))


def unpack(packed: FloatArray, p: int) -> FloatArray:
    """Return the (n, p, p) symmetric matrices whose packed triangles are given."""
    rows, columns, weights = _triangle(p)
    matrices = np.empty((len(packed), p, p))
    matrices[:, rows, columns] = matrices[:, columns, rows] = packed / weights
    return matrices


def differentiate(deviance: Deviance, gls: GLS, kind: Curvature) -> Derivatives:
    """Return the gradient, and the second derivatives of the given kind.

    The terms of low rank are kept as one row of U for each parameter: P_a, packed so
    that inner products are traces, and then, if observed, sqrt(2) u_a.
    """
    panel, has_variance = deviance.panel, deviance.has_variance
    q, p, k = panel.q, panel.p, panel.p + 1
    basis, whitening = cov_basis(panel.blocks), gls.whitening
    is_expected, c = kind == "expected", float(deviance.restricted)
    mixture = np.array([1.0, -2 * c, 0.0] if is_expected else [-1.0, 2 * c, 2.0])
    trace_weights = np.append(np.full(p, -c), -1.0)
    rows, columns, packing = _triangle(0 if kind == "nearly observed" else p)

    # Where each unit's variance stands in the tail, and last the tail's length.
    places = np.append(0, np.cumsum(False if has_variance is None else has_variance))
    n, h = places[-1], len(basis) + (has_variance is None)
    m = len(rows) + (0 if is_expected else p)
    # The gradient, diagonal, border and U of the tail, with the unit axis last.
    tail = np.empty(n), np.empty(n), np.empty((h, n)), np.empty((m, n))

    def low_rank(slopes: FloatArray) -> FloatArray:
        """Return U' from the (k, k, .) matrices W'V^-1 V_a V^-1 W."""
        P = slopes[rows, columns] * packing[:, None]
        return P if is_expected else np.vstack([P, np.sqrt(2.0) * slopes[:-1, -1]])

    def of_variances(
        which: slice, traces: FloatArray, border: FloatArray, solved: FloatArray
    ) -> tuple[FloatArray, ...]:
        """Return the gradient, diagonal, border and U of some error variances."""
        s, df = gls.variances[which], deviance.within_df[which]
        E = deviance.E[..., which]
        E = whitening.T @ (whitening.T @ E.reshape(k, -1)).reshape(E.shape) / s
        slopes = solved * s + E
        gradient = traces[0] * s + df + slopes.diagonal() @ trace_weights
        diagonal = traces[1] * s**2 + mixture @ [df, np.trace(E[:-1, :-1]), E[-1, -1]]
        return gradient, diagonal, basis @ border * s, low_rank(slopes)

    def of_batch(batch: slice) -> list[FloatArray]:
        """Fill in a batch's part of the tail, and return its sums for the head."""
        R, C = panel.R[..., batch], whitening.T @ panel.C[..., batch]
        s, size = gls.variances_of(batch), batch.stop - batch.start
        squares, traces = np.empty((3 * q, q, size)), np.empty((2, 1, size))
        solved, projected = np.empty_like(C), np.empty_like(C)
        score_units(R, C, gls.factor, s, mixture, squares, traces, solved, projected)

        precision, curvature, border = squares.reshape(3, q * q, size)
        projected, ones = projected.reshape(q * k, size), np.ones((size, 1))
        if panel.copies is not None:
            copies, roots = panel.copies[batch], np.sqrt(panel.copies[batch])
            projected, solved = projected * roots, solved * roots
            curvature = curvature * copies
            border = border * copies
            traces = traces * copies
        sums = [
            panel.weighted(precision, batch) @ ones,
            curvature @ precision.T,
            projected @ projected.T,
        ]
        if has_variance is None:
            solved = stacked_product(solved, solved)[..., None]
            return [*sums, traces[:, 0] @ ones, border @ ones, solved]
        solved = np.einsum("qin,qjn->ijn", solved, solved)
        terms = of_variances(batch, traces[:, 0], border, solved)
        kept, span = has_variance[batch], slice(places[batch.start], places[batch.stop])
        for whole, term in zip(tail, terms, strict=True):
            whole[..., span] = term if kept.all() else term[..., kept]
        return sums

    # The sums of R'M^-1 R, of its products with R'N R, of those of R'S with itself,
    # and of what a common variance needs: see `score_units`.
    precision, paired, projected, *pooled = reduce(_add, panel.map(of_batch))
    paired = paired.reshape(q, q, q, q).transpose(0, 2, 1, 3)
    corner = basis @ paired.reshape(q * q, q * q) @ basis.T
    slopes = projected.reshape(q, k, q, k).transpose(1, 3, 0, 2).reshape(k, k, q * q)
    cov_gradient = precision[:, 0] + slopes.diagonal() @ trace_weights
    gradient, U = basis @ cov_gradient, low_rank(slopes @ basis.T)
    if pooled:
        last_gradient, last, border, last_U = of_variances(slice(1), *pooled)
        gradient, U = np.append(gradient, last_gradient), np.hstack([U, last_U])
        corner = np.vstack([np.hstack([corner, border]), np.append(border, last)])

    tail_gradient, diagonal, border, tail_U = tail
    used = slice(0 if deviance.restricted else len(rows), None)  # ML has no term in P
    sign = 1.0 if is_expected else -1.0
    return Derivatives(
        cov_gradient=cov_gradient.reshape(q, q),
        head_gradient=gradient,
        tail_gradient=tail_gradient,
        curvature=Arrow(corner, border.T, diagonal, U[used].T, tail_U[used].T, sign),
        precision=precision.reshape(q, q) / panel.total(1.0),
        head_P=U[: len(rows)].T,
        tail_P=tail_U[: len(rows)].T,
    )


def _add(total: list[FloatArray], terms: list[FloatArray]) -> list[FloatArray]:
    return [first + second for first, second in zip(total, terms, strict=True)]
