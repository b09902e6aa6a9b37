"""How a group's prior is laid out as parameters: first its means, then its spread.

A *slot* is a parameter's place in that layout, and `by_group` has a row for each group.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.options import Assumptions
from grouppanel.gre.record import Parameters
from grouppanel.grouping.likelihood import Stage
from grouppanel.panel.design import Design

LARGEST_RHO = 0.9999
SMALLEST_VARIANCE = 1e-9  # stands for zero where a formula divides by the variance


@dataclass(frozen=True)
class PriorLayout(ABC):
    """The slots of a prior over `size` effects."""

    size: int
    n_means: int
    n_params: int
    mean_slots: IntArray  # (size,); -1 where the mean is zero

    def means(self, by_group: FloatArray) -> FloatArray:
        """Return the (groups, size) means."""
        return np.where(self.mean_slots >= 0, by_group[:, self.mean_slots], 0.0)

    @abstractmethod
    def start(self, deviation: float) -> FloatArray:
        """Return the spread of effects with this standard deviation."""

    @abstractmethod
    def bounds(self, stage: Stage, noise: float, limit: float) -> FloatArray:
        """Return the spread's lower and upper bounds, as two rows.

        `noise` is the variance of an error, and `limit` the largest useful effect.
        """

    @abstractmethod
    def principal_variances(self, by_group: FloatArray) -> FloatArray:
        """Return each group's variances along its principal axes."""

    @abstractmethod
    def unpack(self, by_group: FloatArray, basis: FloatArray) -> dict[str, Any]:
        """Return the spread's fields of `Parameters`, for effects times `basis`."""

    @abstractmethod
    def pack(self, parameters: Parameters, inverse: FloatArray) -> FloatArray:
        """Undo `unpack`, given the inverse of its basis."""


@dataclass(frozen=True)
class GammaLayout(PriorLayout):
    """The spread is phi, the squared coefficient of variation: one over the shape."""

    phi_slots: IntArray  # (size,)

    def start(self, deviation: float) -> FloatArray:
        """Return phi."""
        return np.full(self.n_params - self.n_means, deviation**2)

    def bounds(self, stage: Stage, noise: float, limit: float) -> FloatArray:
        """Return the bounds of phi."""
        highest = SMALLEST_VARIANCE if stage is Stage.FIXED_EFFECTS else 1e4
        return np.tile([[SMALLEST_VARIANCE], [highest]], self.n_params - self.n_means)

    def principal_variances(self, by_group: FloatArray) -> FloatArray:
        """Return phi, which is near the variance of the log where it is small."""
        return by_group[:, self.phi_slots]

    def unpack(self, by_group: FloatArray, basis: FloatArray) -> dict[str, Any]:
        """Return the shapes, which have no units."""
        return {"shapes": 1 / by_group[:, self.phi_slots]}

    def pack(self, parameters: Parameters, inverse: FloatArray) -> FloatArray:
        """Return phi."""
        assert parameters.shapes is not None
        return 1 / parameters.shapes[:, : self.n_params - self.n_means]


@dataclass(frozen=True)
class NormalLayout(PriorLayout):
    """The spread is a triangular factor, or an AR(1)'s stationary variance and rho."""

    factor_slots: IntArray  # (size, size); -1 where the factor is zero
    steps: IntArray | None  # each period's place in time, under AR(1)
    block_sizes: tuple[int, ...]  # of the covariance; (1,) if it has a single variance

    @property
    def diagonal_slots(self) -> IntArray:
        """The parameters on the factor's diagonal."""
        slots = np.diag(self.factor_slots)
        return slots[slots >= 0]

    def factors(self, by_group: FloatArray) -> FloatArray:
        """Return the (groups, size, size) factors of the covariances."""
        if self.steps is None:
            return np.where(self.factor_slots >= 0, by_group[:, self.factor_slots], 0.0)
        variance = by_group[:, self.n_means, None, None]
        rho = by_group[:, self.n_means + 1, None, None]
        gaps = np.abs(self.steps[:, None] - self.steps)
        return np.sqrt(variance) * np.linalg.cholesky(rho**gaps)

    def start(self, deviation: float) -> FloatArray:
        """Return a diagonal factor, or a moderate persistence."""
        if self.steps is not None:
            return np.array([deviation**2, 0.5])
        slots = np.arange(self.n_means, self.n_params)
        return np.where(np.isin(slots, self.diagonal_slots), deviation, 0.0)

    def bounds(self, stage: Stage, noise: float, limit: float) -> FloatArray:
        """Return the bounds of the factor, or of the variance and rho."""
        if self.steps is not None:
            lowest = noise * (1e-4 if stage is Stage.SEARCH else SMALLEST_VARIANCE)
            highest = lowest if stage is Stage.FIXED_EFFECTS else limit**2
            return np.array([[lowest, -LARGEST_RHO], [highest, LARGEST_RHO]])
        largest = 0.0 if stage is Stage.FIXED_EFFECTS else limit
        bounds = np.full((2, self.n_params - self.n_means), [[-largest], [largest]])
        if stage is Stage.SEARCH:
            bounds[0, self.diagonal_slots - self.n_means] = 1e-3 * noise**0.5
        return bounds

    def principal_variances(self, by_group: FloatArray) -> FloatArray:
        """Return the covariance's eigenvalues; under AR(1), the variance alone."""
        if self.steps is not None:
            return by_group[:, self.n_means, None]
        return np.linalg.svd(self.factors(by_group), compute_uv=False) ** 2

    def unpack(self, by_group: FloatArray, basis: FloatArray) -> dict[str, Any]:
        """Return the factors, and any rho."""
        rho = None if self.steps is None else by_group[:, self.n_means + 1].copy()
        return {"factors": basis @ self.factors(by_group), "rho": rho}

    def pack(self, parameters: Parameters, inverse: FloatArray) -> FloatArray:
        """Return the entries of triangular factors, or the variance and rho."""
        assert parameters.factors is not None
        factors = inverse @ parameters.factors
        if parameters.rho is not None:
            return np.column_stack([factors[:, 0, 0] ** 2, parameters.rho])
        # QR leaves a triangular factor as it is, once its zeros are exact again.
        factors[np.abs(factors) < 1e-10 * np.abs(factors).max()] = 0.0
        factors = np.linalg.qr(factors.mT).R.mT
        free = self.factor_slots >= 0
        spread = np.zeros((len(factors), self.n_params - self.n_means))
        spread[:, self.factor_slots[free] - self.n_means] = factors[:, free]
        return spread


def prior_layout(design: Design, assumptions: Assumptions) -> PriorLayout:
    """Return the layout of the prior that the formula and the options describe."""
    cov, size = assumptions.cov, len(assumptions.family.effect_names(design))
    if design.varying_periods and size != design.n_periods:
        raise PanelDataError("With period effects, GRE needs one effect a period.")
    n_means = {"free": size, "constant": 1, "zero": 0}[assumptions.mean]
    mean_slots = np.minimum(np.arange(size), n_means - 1)
    stride = 0 if cov == "iid" else 1  # between the slots of the spread
    if assumptions.prior == "gamma":
        slots = n_means + stride * np.arange(size)
        return GammaLayout(size, n_means, int(slots[-1]) + 1, mean_slots, slots)

    blocks: tuple[tuple[int, ...], ...] = tuple((j,) for j in range(size))
    if cov == "full":
        blocks = design.blocks if size == len(design.z_names) else (tuple(range(size)),)
    free = np.zeros((size, size), dtype=bool)
    for block in blocks:
        free[np.ix_(block, block)] = cov not in ("zero", "ar1")
    columns, rows = np.nonzero(np.tril(free).T)
    slots = np.full((size, size), -1)
    slots[rows, columns] = n_means + stride * np.arange(len(rows))
    return NormalLayout(
        size=size,
        n_means=n_means,
        n_params=n_means + 2 if cov == "ar1" else max(n_means, int(slots.max()) + 1),
        mean_slots=mean_slots,
        factor_slots=slots,
        steps=design.period_steps if cov == "ar1" else None,
        block_sizes=tuple(map(len, blocks)) if cov in ("full", "diagonal") else (1,),
    )
