"""Working coordinates, in which no choice of units or origin affects a chain.

The samplers see a group's effects b (period effects first) and the common coefficients
c. Zero is the pooled fit, the regressors are orthonormal, and a step of one moves the
fitted values by one pooled residual standard deviation.
"""

from dataclasses import dataclass, replace

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.family import IndexFamily
from grouppanel.families.secants import fit_by_secants
from grouppanel.numerics.elimination import COLLINEAR
from grouppanel.panel.design import Design
from grouppanel.panel.weighting import weighted
from grouppanel.quasibayes.record import Draws
from grouppanel.quasibayes.solver.rows import (
    Batch,
    Regression,
    absorb,
    first_collinear,
    gram_root,
    n_period_effects,
)


class Whitening:
    """The map from the columns V = [Z X y] to working ones: (V - D means) root^-1.

    D holds the dummies of the groups' period effects, on which V has the coefficients
    `means`. What is left has the `gram_root` `root`, whose last entry is y's `scale`.
    """

    def __init__(self, rows: Regression, has_scale: bool) -> None:
        self._design, self.means = rows.design, _period_means(rows)
        root = gram_root(
            (batch, self._less_periods(batch, columns)) for batch, columns in rows
        )
        if not has_scale:  # a link function fixes it
            root[-1, -1] = 1.0
        names = rows.design.z_names + rows.design.x_names
        if (spanned := first_collinear(root)) == len(names):
            raise PanelDataError(
                "The regressors fit the outcome exactly, so there are no groups to "
                "find. Check that the outcome is not among them."
            )
        if spanned is not None:
            raise PanelDataError(
                f"The coefficient on {names[spanned]!r} is not identified. Remove the "
                "term or, under loss='gmm', add an instrument that is correlated with "
                "it."
            )
        self.scale, self.inverse_root = float(root[-1, -1]), np.linalg.inv(root)

    def _less_periods(self, batch: Batch, columns: FloatArray) -> FloatArray:
        if batch.period is None:
            return columns
        return columns - absorb(self._design, batch, self.means.T[:, batch.period])

    def apply(self, batch: Batch, columns: FloatArray) -> FloatArray:
        """Return a batch's working columns."""
        return self.inverse_root.T @ self._less_periods(batch, columns)


def _period_means(rows: Regression) -> FloatArray:
    design, n_periods = rows.design, n_period_effects(rows.design)
    sums = np.zeros((n_periods, design.Z.shape[1] + design.X.shape[1] + 1))
    if not n_periods:
        return sums
    gram = np.zeros((n_periods, n_periods))
    for batch, columns in rows:
        assert batch.period is not None
        weights = batch.total_weights
        for total, column in zip(sums.T, columns, strict=True):
            total += np.bincount(batch.period, weighted(column, weights), n_periods)
        gram += np.diag(np.bincount(batch.period, weights, n_periods))
        if design.entity_effects:
            present = np.zeros((len(batch.starts) - 1, n_periods))
            present[batch.unit, batch.period] = (
                1.0 if batch.weights is None else batch.weights
            )
            gram -= (present.T / batch.masses) @ weighted(present, batch.unit_weights)
    # Where EntityEffects absorb the paths' level, this centres the prior's on zero.
    return np.linalg.pinv(gram, COLLINEAR, hermitian=True) @ sums


@dataclass(frozen=True)
class Coordinates:
    """The user's effects and then common coefficients are ``matrix @ (b, c) + shift``.

    Attributes
    ----------
    loss_scale
        The user's loss over the working loss.
    spread
        (dim,): the change in each of b that moves the fit by one.
    n_demeaned
        How many period effects, first in b and last among the user's effects, have a
        level that ``EntityEffects`` absorb. They are reported with mean zero.
    whitening
        None for a `Likelihood`, which reads its own columns.
    """

    matrix: FloatArray
    shift: FloatArray
    loss_scale: float
    spread: FloatArray
    n_demeaned: int = 0
    whitening: Whitening | None = None

    @property
    def dim(self) -> int:
        """The number of effects that a group has."""
        return len(self.spread)

    def effects(self, b: FloatArray, c: FloatArray) -> FloatArray:
        """Return the user's effects for b of (..., G, dim), given c of (..., p)."""
        dim = self.dim
        values = (b.reshape(-1, dim) @ self.matrix[:dim, :dim].T).reshape(b.shape)
        values += (c @ self.matrix[:dim, dim:].T + self.shift[:dim])[..., None, :]
        if self.n_demeaned:
            path = values[..., -self.n_demeaned :]
            path -= path.mean(axis=-1, keepdims=True)
        return values

    def common(self, c: FloatArray) -> FloatArray:
        """Return the user's common coefficients for c of (..., p)."""
        return c @ self.matrix[self.dim :, self.dim :].T + self.shift[self.dim :]

    def average_effects(self, draws: Draws) -> FloatArray:
        """Return the user's effects in working draws, averaged over the units."""
        return self.effects(draws.average_effects()[:, None], draws.common)[:, 0]

    def in_users_units(self, draws: Draws) -> Draws:
        """Return working draws in the user's units."""
        effects = self.effects(draws.effects, draws.common)
        effects[~draws.in_use] = 0.0
        common, losses = self.common(draws.common), self.loss_scale * draws.losses
        return replace(draws, common=common, effects=effects, losses=losses)

    def points(self, b: FloatArray) -> FloatArray:
        """Return points that lie as far apart as the groups' fitted values do."""
        points = np.array(b, order="C")
        if self.n_demeaned:
            path = points[..., : self.n_demeaned]
            path -= path.mean(axis=-1, keepdims=True)
        points /= self.spread
        return points


def fit_coordinates(design: Design, family: IndexFamily | UserFamily) -> Coordinates:
    """Fit the pooled model, and return the coordinates that it sets."""
    if isinstance(family, UserFamily):
        dim = len(family.effects)
        point, basis, gradients = fit_by_secants(family.bind(design))
        # The total Hessian is I, so N times a unit's gradient is its own Newton step. A
        # working unit is twice the spread of those, and a row's working Hessian is 2 I.
        length = 2 * design.n_units * np.sqrt(gradients[:dim].var(axis=1).mean()) or 1.0
        loss_scale = float(length**2 / (2 * design.n_rows))
        return Coordinates(basis * length, point, loss_scale, np.ones(dim))

    whitening = Whitening(Regression(design, family), family.outcome_power > 0)
    n_periods, q = n_period_effects(design), design.Z.shape[1]
    # Columns: b's period effects, the other working coefficients, and a constant.
    slopes = np.pad(whitening.inverse_root, [(0, 0), (n_periods, 0)])
    slopes[:, -1] *= -1
    periods = np.eye(n_periods, slopes.shape[1]) - whitening.means @ slopes
    affine = whitening.scale * np.vstack([slopes[:q], periods, slopes[q:-1]])
    shares = np.ones(n_periods + q)
    if n_periods and design.period is not None:
        counts = np.bincount(design.period, design.total_weights, n_periods)
        shares[:n_periods] = np.where(counts > 0, counts, 1) / counts.sum()
    return Coordinates(
        matrix=affine[:, :-1],
        shift=affine[:, -1],
        loss_scale=whitening.scale**family.outcome_power,
        spread=shares**-0.5,
        n_demeaned=n_periods if design.entity_effects else 0,
        whitening=whitening,
    )
