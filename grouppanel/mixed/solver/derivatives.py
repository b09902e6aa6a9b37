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

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Literal

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.mixed.kernels._passes import score_units
from grouppanel.mixed.solver.arrow import NO_ROWS, Arrow, Tall
from grouppanel.mixed.solver.blocks import cov_basis
from grouppanel.mixed.solver.likelihood import GLS, Deviance
from grouppanel.mixed.solver.slopes import UnitSlopes
from grouppanel.numerics.batches import batches

# "nearly observed" leaves out tr(Phi P_a Phi P_b), which costs p^4 for each unit with
# a variance of its own, and is of relative order p / N.
Curvature = Literal["expected", "observed", "nearly observed"]


@dataclass(frozen=True)
class Derivatives:
    """The derivatives at a point, split into head and tail as in ``arrow.py``.

    The head is D's free entries, then the error variance if it is common.
    """

    head_gradient: FloatArray  # (h,)
    tail_gradient: FloatArray  # (n,)
    curvature: Arrow
    precision: FloatArray  # (q, q) the mean of Z'V^-1 Z
    head_P: FloatArray  # (h, m) each P_a, packed
    tail_P: Tall  # (n, m)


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


def _packed(slopes: FloatArray, p: int) -> FloatArray:
    """Return the leading (p, p) blocks of (k, k, .) matrices, from their upper halves.

    They are packed so that inner products are traces.
    """
    rows, columns, packing = _triangle(p)
    return slopes[columns, rows] * packing[:, None]


def differentiate(deviance: Deviance, gls: GLS, kind: Curvature) -> Derivatives:
    """Return the gradient, and the second derivatives of the given kind."""
    if deviance.has_variance is not None:
        return _by_unit(deviance, deviance.has_variance, gls, kind)
    precision, gradient, curvature, slopes = deviance.pooled().differentiate(
        gls.factor, gls.variances[0], gls.whitening.T.copy(), kind == "expected"
    )
    head_P = _packed(slopes.transpose(1, 2, 0), deviance.panel.p).T
    return Derivatives(
        gradient, gradient[:0], Arrow.of_head(curvature), precision, head_P, NO_ROWS
    )


def _by_unit(
    deviance: Deviance, has_variance: BoolArray, gls: GLS, kind: Curvature
) -> Derivatives:
    """Differentiate under unit variances.

    The terms of low rank are kept as one row of U for each parameter: P_a, packed, and
    then, if observed, sqrt(2) u_a.
    """
    panel = deviance.panel
    q, p, k = panel.q, panel.p, panel.p + 1
    basis, whitening = cov_basis(panel.blocks), gls.whitening
    is_expected, c = kind == "expected", float(deviance.restricted)
    mixture = np.array([1.0, -2 * c, 0.0] if is_expected else [-1.0, 2 * c, 2.0])
    trace_weights = np.append(np.full(p, -c), -1.0)
    width = 0 if kind == "nearly observed" else p
    n_packed = width * (width + 1) // 2

    # Where each unit's variance stands in the tail, and last the tail's length.
    places = np.append(0, np.cumsum(has_variance))
    n, m = int(places[-1]), n_packed + (0 if is_expected else p)
    # In a wide and short panel, the units' P would be many times the size of its rows.
    keeps_U = panel.rereader is None or not width or n <= m
    # The gradient, diagonal, border and U of the tail, with the unit axis last.
    tail = [np.empty((*rows, n)) for rows in [(), (), (len(basis),), (m * keeps_U,)]]

    def low_rank(P: FloatArray, last_columns: Callable[[], FloatArray]) -> FloatArray:
        return P if is_expected else np.vstack([P, np.sqrt(2.0) * last_columns()[:-1]])

    def U_of(own: UnitSlopes) -> FloatArray:
        P = _packed(own.matrices(), p) if width else np.empty((0, len(own.roots)))
        return low_rank(P, own.last_columns)

    def U_again(run: slice) -> FloatArray:
        """Return a run of the tail's rows of U."""
        first, stop = places.searchsorted([run.start + 1, run.stop]) - [1, 0]
        parts = []
        for each in batches(stop - first, k * k / 2):
            batch = slice(first + each.start, first + each.stop)
            S = whitening.T @ gls.solve(panel, batch)[1]
            parts.append(
                U_of(UnitSlopes.of(panel, gls, batch, S)).T[has_variance[batch]]
            )
        return np.concatenate(parts)

    def of_batch(batch: slice) -> list[FloatArray]:
        """Fill in a batch's part of the tail, and return its sums for the head."""
        R, C = panel.R[..., batch], whitening.T @ panel.C[..., batch]
        s, size = gls.variances[batch], batch.stop - batch.start
        squares, traces = np.empty((3 * q, q, size)), np.empty((2, 1, size))
        solved, projected = np.empty_like(C), np.empty_like(C)
        score_units(R, C, gls.factor, s, mixture, squares, traces, solved, projected)

        precision, curvature, border = squares.reshape(3, q * q, size)
        projected = projected.reshape(q * k, size)
        if panel.copies is not None:
            projected = projected * np.sqrt(panel.copies[batch])
        traces, df = panel.weighted(traces[:, 0], batch), deviance.within_df[batch]
        own = UnitSlopes.of(panel, gls, batch, solved)
        inside, outside = own.diagonals(q)
        terms = (
            traces[0] * s + df + (inside + outside) @ trace_weights,
            traces[1] * s**2 + mixture @ [df, outside[:, :-1].sum(1), outside[:, -1]],
            panel.weighted(basis @ border * s, batch),
            U_of(own) if keeps_U else np.empty((0, size)),
        )
        kept, span = has_variance[batch], slice(places[batch.start], places[batch.stop])
        for whole, term in zip(tail, terms, strict=True):
            whole[..., span] = term if kept.all() else term[..., kept]
        precision = panel.weighted(precision, batch)
        return [precision.sum(axis=1), curvature @ precision.T, projected @ projected.T]

    # The sums of R'M^-1 R, of its products with R'N R, and of those of R'S with itself.
    precision, paired, projected = reduce(_add, panel.map(of_batch))
    paired = paired.reshape(q, q, q, q).transpose(0, 2, 1, 3)
    corner = basis @ paired.reshape(q * q, q * q) @ basis.T
    slopes = projected.reshape(q, k, q, k).transpose(1, 3, 0, 2).reshape(k, k, q * q)
    by_entry = slopes @ basis.T
    U = low_rank(_packed(by_entry, width), lambda: by_entry[-1]).T

    tail_gradient, diagonal, border, kept_U = tail
    tail_U = Tall(kept_U.T.__getitem__ if keeps_U else U_again, n, range(m))
    used = slice(0 if deviance.restricted else n_packed, None)  # ML has no term in P
    sign = 1.0 if is_expected else -1.0
    return Derivatives(
        head_gradient=basis @ (precision + slopes.diagonal() @ trace_weights),
        tail_gradient=tail_gradient,
        curvature=Arrow(
            corner, border.T, diagonal, U[:, used], tail_U.some(used), sign
        ),
        precision=precision.reshape(q, q) / panel.total(1.0),
        head_P=U[:, :n_packed],
        tail_P=tail_U.some(slice(n_packed)),
    )


def _add(total: list[FloatArray], terms: list[FloatArray]) -> list[FloatArray]:
    return [first + second for first, second in zip(total, terms, strict=True)]
