r"""The bias-reduced sandwich of Bell and McCaffrey (2002), and its degrees of freedom.

The estimates are :math:`M R'W y`, with :math:`M = (R'W R)^{-1}`. Here R holds the
regressors once an operator L has taken out any units' own effects, so the residuals are
:math:`(L - R M R'W) y`. If the errors have the working covariance :math:`\Phi`, those
of cluster g have some covariance :math:`C_g`. They are multiplied by

.. math:: A_g = \Phi_g^{1/2} (\Phi_g^{1/2} C_g \Phi_g^{1/2})^{-1/2} \Phi_g^{1/2},

which restores :math:`\Phi_g`, so that the sandwich is unbiased. A singular :math:`C_g`
gets the pseudo-inverse, and tests match the sandwich's first two moments to a Wishart's
(Pustejovsky and Tipton, 2018). :math:`\Phi` takes no account of any weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray, IntArray
from grouppanel.numerics.elimination import diagonal, invert
from grouppanel.panel import levels
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.weighting import weighted
from grouppanel.panel.within import starts_of, take_units, unit_sums

_MOST_DENSE_ROWS = 200  # of a cluster; a larger one is solved in a Krylov space
_MOST_KRYLOV_STEPS = 150
_NULL, _SETTLED = 1e-10, 1e-9


class ByUnit(NamedTuple):
    """The matrix ``diag(scale) + left middle right'``, with a block for each unit."""

    scale: FloatArray  # (n,)
    left: FloatArray  # (n, k)
    middle: FloatArray  # (N, k, k)
    right: FloatArray  # (n, k)
    starts: IntArray

    @classmethod
    def diagonal(cls, scale: FloatArray, starts: IntArray) -> Self:
        """Return a diagonal one."""
        none = np.zeros((len(scale), 0))
        return cls(scale, none, np.zeros((len(starts) - 1, 0, 0)), none, starts)

    @classmethod
    def residual_maker(
        cls, Z: FloatArray, weights: FloatArray | None, starts: IntArray
    ) -> Self:
        """Return the one that takes out each unit's weighted regression on Z."""
        right = weighted(Z, weights)
        products = unit_products(right, Z, starts)
        inverse = invert(products, diagonal(products))
        return cls(np.ones(len(Z)), Z, -inverse, right, starts)

    @property
    def T(self) -> "ByUnit":
        """The transpose."""
        return self._replace(left=self.right, middle=self.middle.mT, right=self.left)

    def take(self, units: IntArray, rows: IntArray, starts: IntArray) -> "ByUnit":
        """Return the blocks of some units."""
        left, right = self.left[rows], self.right[rows]
        return ByUnit(self.scale[rows], left, self.middle[units], right, starts)

    def __matmul__(self, columns: FloatArray) -> FloatArray:
        product, counts = self.scale[:, None] * columns, np.diff(self.starts)
        moves = self.middle @ unit_products(self.right, columns, self.starts)
        for column, move in zip(self.left.T, moves.transpose(1, 0, 2), strict=True):
            product += column[:, None] * np.repeat(move, counts, axis=0)
        return product


def unit_products(left: FloatArray, right: FloatArray, starts: IntArray) -> FloatArray:
    """Return each unit's ``left' right``."""
    products = np.empty((len(starts) - 1, left.shape[1], right.shape[1]))
    for j, column in enumerate(left.T):
        products[:, j] = unit_sums(column[:, None] * right, starts)
    return products


class Regression(NamedTuple):
    """A linear estimator, in the notation above."""

    X: FloatArray  # the regressors, before L
    resid: FloatArray
    W: ByUnit
    L: ByUnit
    root: ByUnit  # the symmetric one of the working covariance

    @classmethod
    def least_squares(
        cls, X: FloatArray, resid: FloatArray, design: Design, Z: FloatArray
    ) -> Self:
        """Return a design's regression on X, its levels, and each unit's own on Z."""
        weights, starts, ones = design.total_weights, design.starts, np.ones(len(X))
        if design.sweeps_levels:
            dummies = levels.plan_dummies(design, "For more, use cov_type='cluster'.")
            X = np.hstack(
                [X, levels.dummy_columns(dummies.values(), design.extra, len(X))]
            )
        W = ByUnit.diagonal(weighted(ones, weights), starts)
        L = ByUnit.residual_maker(Z, weights, starts)
        return cls(X, resid, W, L, ByUnit.diagonal(ones, starts))


@dataclass(frozen=True)
class CR2:
    r"""The covariance of m estimates, with what its degrees of freedom need.

    Under the working model, the adjusted scores of clusters g and h have the covariance
    ``shared[g]' core shared[h]``, plus ``own[g]`` if they are the same.
    """

    cov: FloatArray  # (m, m)
    own: FloatArray  # (G, m, m)
    shared: FloatArray  # (G, 2 r, m)
    core: FloatArray  # (2 r, 2 r)

    @classmethod
    def of(cls, fit: Regression, clusters: IntArray, chosen: IntArray) -> Self:
        """Return that of the `chosen` coefficients, given each unit's cluster."""
        X, resid, W, L, root = fit
        R, n_clusters, m = L @ X, clusters.max() + 1, len(chosen)
        size = n_clusters * (2 * X.shape[1] + m) * m + 4 * X.size
        remedy = "Use cov_type='cluster'."
        check_size("Numbers for cov_type='cr2'", size, MAX_CELLS // 4, remedy)
        WR = W @ R
        centred = X - X.mean(axis=0) * (np.ptp(X, axis=0) > 0)
        M = invert(R.T @ WR, np.minimum(_sizes(X, W), _sizes(centred, W)))
        spread = root @ (root @ WR)
        sides = np.hstack([R @ M, L @ spread])
        one = np.eye(len(M))
        core = np.block([[WR.T @ spread, -one], [-one, 0 * one]])
        loadings = WR @ M[:, chosen]

        scores, own = np.empty((n_clusters, m)), np.empty((n_clusters, m, m))
        shared = np.empty((n_clusters, len(core), m))
        order, bounds = np.argsort(clusters), starts_of(np.bincount(clusters))
        for g, units in enumerate(np.split(order, bounds[1:-1])):
            check_interrupt()
            rows, starts = _rows_of(W.starts, units)
            own_L, own_root = (each.take(units, rows, starts) for each in (L, root))
            adjusted, own[g] = _adjust(
                loadings[rows], own_L, own_root, sides[rows], core
            )
            scores[g], shared[g] = resid[rows] @ adjusted, sides[rows].T @ adjusted
        return cls(scores.T @ scores, own, shared, core)

    def _df(self, contrasts: FloatArray) -> float:
        """Return those of the Wishart that is most like some contrasts' sandwich."""
        own, shared = contrasts @ self.own @ contrasts.T, self.shared @ contrasts.T
        through = self.core @ shared
        values, axes = np.linalg.eigh((own + shared.mT @ through).sum(axis=0))
        if not values[0] > _NULL * abs(values[-1]):
            return np.nan
        whiten, q = axes / np.sqrt(values), len(values)
        own = whiten.T @ own @ whiten
        shared = shared @ whiten
        through = through @ whiten
        alike = shared.mT @ through
        pairs = np.einsum("gas,gbt->stab", shared, through, optimize=True)
        crossed = np.einsum("stab,stba->", pairs, pairs)
        traces = np.einsum("stab,tsba->", pairs, pairs)

        def of_diagonal(blocks: FloatArray) -> float:
            return float(
                np.sum(blocks * blocks.mT) + np.sum(np.einsum("gss", blocks) ** 2)
            )

        total = crossed + traces + of_diagonal(own + alike) - of_diagonal(alike)
        return q * (q + 1) / total

    def t_df(self, contrasts: FloatArray) -> FloatArray:
        """Return Satterthwaite's degrees of freedom for each row of `contrasts`."""
        return np.array([self._df(row[None]) for row in contrasts])

    def f_scaling(self, contrasts: FloatArray) -> tuple[float, float]:
        """Return the multiplier of an F statistic, and its denominator's df."""
        df = self._df(contrasts)
        left = df - len(contrasts) + 1
        return (left / df, left) if left > 0 else (np.nan, np.nan)


def _sizes(X: FloatArray, W: ByUnit) -> FloatArray:
    return np.einsum("nj,n,nj->j", X, W.scale, X)


def _rows_of(starts: IntArray, units: IntArray) -> tuple[IntArray, IntArray]:
    """Return `take_units`, in time that does not grow with the other units."""
    bounds = np.column_stack([starts[units], starts[units + 1]]).ravel()
    rows, new_starts = take_units(bounds, 2 * np.arange(len(units)))
    return rows, new_starts


def _adjust(
    loadings: FloatArray, L: ByUnit, root: ByUnit, sides: FloatArray, core: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return one cluster's ``A_g loadings``, and its part of `CR2.own`."""

    def times_middle(columns: FloatArray) -> FloatArray:
        columns = root @ columns
        within = L @ (root @ (root @ (L.T @ columns)))
        return root @ (within + sides @ (core @ (sides.T @ columns)))

    floor = _NULL * root.scale.max() ** 4
    adjusted = root @ _inverse_root_times(times_middle, root @ loadings, floor)
    spread = root @ (L.T @ adjusted)
    return adjusted, spread.T @ spread


def _inverse_root_times(
    times: Callable[[FloatArray], FloatArray], columns: FloatArray, floor: float
) -> FloatArray:
    """Return ``B^-1/2 columns``, given products with B, which is 0 below `floor`."""

    def solved(matrix: FloatArray, right: FloatArray) -> FloatArray:
        values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
        least = max(floor, 1e-14 * values[-1])
        scales = np.where(values > least, values, np.inf) ** -0.5
        return axes @ (scales[:, None] * (axes.T @ right))

    if len(columns) <= _MOST_DENSE_ROWS:
        return solved(times(np.eye(len(columns))), columns)
    # Lanczos's method. B is near a multiple of I, so a few steps usually suffice.
    result = np.zeros(columns.shape)
    for column, out in zip(columns.T, result.T, strict=True):
        length, found = np.linalg.norm(column), np.zeros(0)
        if not length:
            continue
        basis, products = [column / length], np.zeros((_MOST_KRYLOV_STEPS,) * 2)
        for k in range(_MOST_KRYLOV_STEPS):
            check_interrupt()
            known, image = np.array(basis), times(basis[-1][:, None])[:, 0]
            products[k, : k + 1] = products[: k + 1, k] = known @ image
            before = np.append(found, 0.0)
            found = solved(products[: k + 1, : k + 1], np.eye(k + 1, 1))[:, 0]
            rest = image - products[k, : k + 1] @ known
            rest -= (known @ rest) @ known
            is_settled = np.linalg.norm(found - before) <= _SETTLED * np.linalg.norm(
                found
            )
            if is_settled or np.linalg.norm(rest) <= 1e-12 * np.linalg.norm(image):
                break
            basis.append(rest / np.linalg.norm(rest))
        out[:] = length * found @ known
    return result
