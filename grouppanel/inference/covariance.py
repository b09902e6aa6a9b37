r"""Covariances of estimates, and the one small-sample rule that every class follows.

An estimator hands over its influence functions: the terms :math:`\psi_i`, one for each
unit or row, whose sum is the estimates' error to first order. For the root of the
equations :math:`\sum_i s_i(\theta) = 0`, with minus their Jacobian :math:`H`, they are
:math:`\psi_i = H^{-1} s_i`. With G clusters, n rows and k coefficients:

=========== ===================================== ===================================
`cov_type`  Covariance                            Reference distribution
=========== ===================================== ===================================
cluster     `sandwich` times `cluster_factor`     t(G - 1); F(r, G - 1)
cr2         See ``cr2.py``                        t and F, by Satterthwaite
fixed-t     `sandwich`, with a flatter H          As for cluster
robust      `sandwich` by row, times n / (n - k)  As for nonrobust
nonrobust   :math:`H^{-1}`, times any variance    t(n - k) for least squares, or normal
bootstrap   `draws_covariance`                    Normal
=========== ===================================== ===================================
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from grouppanel._records import record
from grouppanel._typing import FloatArray, IntArray
from grouppanel.numerics.bordered import Bordered
from grouppanel.numerics.elimination import diagonal


@record("covariance")
class Covariance:
    """The covariance of p common parameters and then G groups of k effects.

    It is ``loadings @ core @ loadings.T``, plus one of `blocks` for each group's
    effects, so its size is linear in G.
    """

    loadings: FloatArray  # (p + G k, r)
    core: FloatArray  # (r, r)
    blocks: FloatArray  # (G, k, k)

    @classmethod
    def dense(cls, matrix: FloatArray) -> Self:
        """Return a covariance that has no such structure."""
        return cls(np.eye(len(matrix)), matrix, np.zeros((0, 0, 0)))

    @property
    def _effects(self) -> slice:
        n_groups, k, _ = self.blocks.shape
        return slice(len(self.loadings) - n_groups * k, None)

    def variances(self) -> FloatArray:
        """Return the diagonal."""
        variances = np.einsum("ir,ir->i", self.loadings @ self.core, self.loadings)
        variances[self._effects] += diagonal(self.blocks).ravel()
        return np.maximum(variances, 0.0)

    def _blocks_times(self, combinations: FloatArray) -> FloatArray:
        """Return `combinations` times the blocks' part of the covariance."""
        product, (n_groups, k, _) = np.zeros(combinations.shape), self.blocks.shape
        by_group = combinations[:, self._effects].reshape(len(product), n_groups, k)
        weighted = (by_group.swapaxes(0, 1) @ self.blocks).swapaxes(0, 1)
        product[:, self._effects] = weighted.reshape(len(product), n_groups * k)
        return product

    def of(self, combinations: FloatArray) -> FloatArray:
        """Return the covariance of ``combinations @ parameters``."""
        covariance = transform(combinations @ self.loadings, self.core)
        covariance += self._blocks_times(combinations) @ combinations.T
        return (covariance + covariance.T) / 2

    def scaled(self, factor: float) -> "Covariance":
        """Return the covariance times `factor`."""
        return Covariance(self.loadings, factor * self.core, factor * self.blocks)

    def shifted(self, moves: FloatArray, weights: FloatArray) -> "Covariance":
        """Return the covariance of ``x + moves @ weights @ x``; `moves` is narrow."""
        through_blocks, r = self._blocks_times(weights).T, len(self.core)
        core = np.pad(self.core, (0, 2 * len(weights)))
        core[r:, r:] = _with_cross_terms(weights @ through_blocks)
        shared = self.loadings + moves @ (weights @ self.loadings)
        return Covariance(np.hstack([shared, moves, through_blocks]), core, self.blocks)


def _with_cross_terms(core: FloatArray) -> FloatArray:
    """Return the core for loadings [A B] that gives ``A core A' + A B' + B A'``."""
    one = np.eye(len(core))
    return np.block([[core, one], [one, 0 * one]])


def transform(jacobian: FloatArray, cov: FloatArray) -> FloatArray:
    """Return ``J cov J'``. An unknown variance spoils only the rows that need it."""
    known = np.isfinite(np.diag(cov))
    if known.all():
        return jacobian @ cov @ jacobian.T
    part = jacobian[:, known]
    result = part @ cov[np.ix_(known, known)] @ part.T
    spoiled = (jacobian[:, ~known] != 0).any(axis=1)
    result[spoiled] = result[:, spoiled] = np.nan
    return result


def cluster_totals(values: Any, clusters: IntArray) -> Any:
    """Add up the rows of a dense or sparse matrix by their labels."""
    from scipy.sparse import csr_array

    members = csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))))
    return members @ values


def sandwich(influence: Any, clusters: IntArray | None = None) -> FloatArray:
    r"""Return :math:`\sum_c (\sum_{i \in c} \psi_i) (\sum_{i \in c} \psi_i)'`.

    `influence` is dense or sparse, with a row for each :math:`\psi_i`, and `clusters`
    labels the rows from 0. By default each row is a cluster. The sum is linear, so it
    can be taken over batches of whole clusters, or over scores and then `transform`ed.
    """
    if clusters is not None:
        influence = cluster_totals(influence, clusters)
    products = influence.T @ influence
    return products if isinstance(products, np.ndarray) else products.toarray()


@dataclass(frozen=True)
class GroupedInfluence:
    """Influence functions that reach the effects of other groups only through `common`.

    Row i has the influence ``loadings @ common[i]``, plus ``effects[i]`` on the effects
    of ``group[i]``.
    """

    common: FloatArray  # (n, r)
    effects: FloatArray  # (n, k)
    group: IntArray  # (n,)

    def through(self, system: Bordered) -> "GroupedInfluence":
        """Turn scores into influence functions, whose loadings are the system's."""
        common, effects = self.common.copy(), np.empty_like(self.effects)
        for group, rows in self.members():
            common[rows] -= self.effects[rows] @ system.feedback[group].T
            effects[rows] = self.effects[rows] @ system.block_inverse[group].T
        return replace(self, common=common @ system.common_inverse.T, effects=effects)

    def members(self) -> Iterator[tuple[int, IntArray | slice]]:
        """Yield each group that has rows, with them: as a slice if they are sorted."""
        is_sorted = (self.group[1:] >= self.group[:-1]).all()
        order = None if is_sorted else np.argsort(self.group, kind="stable")
        sizes = np.bincount(self.group)
        ends = np.cumsum(sizes)
        for group in np.flatnonzero(sizes).tolist():
            rows = slice(ends[group] - sizes[group], ends[group])
            yield group, rows if order is None else order[rows]


def grouped_sandwich(
    parts: Iterable[GroupedInfluence],
    loadings: FloatArray,
    n_groups: int,
) -> Covariance:
    """Return `sandwich` for rows in `parts`, in space linear in the groups."""
    size, r = loadings.shape
    core, by_group = np.zeros((r, r)), None
    for part in parts:
        k = part.effects.shape[1]
        by_group = np.zeros((n_groups, k, k + r)) if by_group is None else by_group
        core += sandwich(part.common)
        both = np.hstack([part.effects, part.common])
        for group, rows in part.members():
            chosen = both[rows]
            by_group[group] += chosen[:, :k].T @ chosen
    assert by_group is not None
    cross = np.zeros((size, r))
    cross[size - n_groups * k :] = by_group[:, :, k:].reshape(n_groups * k, r)
    blocks = by_group[:, :, :k].copy()
    return Covariance(np.hstack([loadings, cross]), _with_cross_terms(core), blocks)


def dense_sandwich(
    parts: Iterable[GroupedInfluence],
    loadings: FloatArray,
    n_groups: int,
    add_up: Callable[[Any], FloatArray],
) -> Covariance:
    """Return a sandwich that `add_up` takes by clusters, which may span groups."""
    from scipy.sparse import csr_array, vstack

    (size, r), blocks = loadings.shape, []
    for part in parts:
        n, k = part.effects.shape
        places = np.tile(np.arange(r + k), (n, 1))
        places[:, r:] += k * part.group[:, None]
        values = np.hstack([part.common, part.effects])
        entries = values.ravel(), places.ravel(), np.arange(n + 1) * (r + k)
        blocks.append(csr_array(entries, shape=(n, r + n_groups * k)))
    loadings = np.hstack([loadings, np.eye(size)[:, size - n_groups * k :]])
    core = add_up(vstack(blocks, format="csr"))
    return Covariance(loadings, core, np.zeros((n_groups, k, k)))


def inverse_information(system: Bordered) -> Covariance:
    r"""Return :math:`H^{-1}`, for a symmetric `system` H."""
    return Covariance(system.loadings, system.common_inverse, system.block_inverse)


def cluster_factor(n_clusters: int, n_rows: int, n_coefficients: float) -> float:
    r"""Return Stata's factor, :math:`\frac{G}{G - 1} \frac{n - 1}{n - k}`.

    k counts the coefficients of the index, each group's among them. It counts neither
    variances nor absorbed unit effects, which are nested in the clusters. The factor is
    NaN where nothing is left to estimate a covariance from.
    """
    if n_clusters < 2 or n_rows <= n_coefficients:
        return math.nan
    return n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_coefficients)


def inflated(cov: FloatArray, before: FloatArray, after: FloatArray) -> FloatArray:
    """Scale each error in `cov` as a correction scales its clustered one.

    `before` and `after` are the influence functions without and with the correction.
    """
    old, new = np.linalg.norm(before, axis=0), np.linalg.norm(after, axis=0)
    ratios = np.divide(new, old, np.ones(len(cov)), where=old > 0)
    return cov * np.outer(ratios, ratios)


def draws_deviations(draws: FloatArray) -> FloatArray:
    """Return D with D'D the draws' covariance; each column uses the draws it has."""
    seen = ~np.isnan(draws)
    counts = seen.sum(axis=0)
    means = np.where(seen, draws, 0.0).sum(axis=0) / np.maximum(counts, 1)
    spare = np.where(counts > 1, counts - 1, np.nan)
    return np.where(seen, draws - means, 0.0) / np.sqrt(spare)


def draws_covariance(draws: FloatArray) -> FloatArray:
    r"""Return :math:`\sum_b (x_b - \bar x)(x_b - \bar x)' / (B - 1)`, for B draws."""
    return sandwich(draws_deviations(draws))
