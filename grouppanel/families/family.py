"""What an estimator may ask of a family.

A family is a frozen record whose fields are its further parameters, such as a quantile.
Estimators read its traits and call its methods, and never test its name.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families._rows import RowKernel
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.panel.weighting import weighted

# A function of the index; a number c stands for exp(c * index).
Transform = Callable[[FloatArray], FloatArray] | float


class Family(ABC):
    """A likelihood or a loss, with any further parameters."""

    name: ClassVar[str]
    # Those of exposure, trials, event, threshold, quantile, instruments that it takes.
    options: ClassVar[tuple[str, ...]] = ()
    is_likelihood: ClassVar[bool] = True  # or else a loss
    is_least_squares: ClassVar[bool] = False
    is_duration: ClassVar[bool] = False
    has_identity_link: ClassVar[bool] = False
    has_log_link: ClassVar[bool] = False
    has_gamma_conjugate: ClassVar[bool] = False
    has_quadratic_bound: ClassVar[bool] = False  # Jaakkola and Jordan's
    has_dispersion: ClassVar[bool] = False  # which is estimated, and is no coefficient
    dispersion: float

    @property
    def label(self) -> str:
        """What a summary calls it."""
        return self.name

    @property
    def columns(self) -> tuple[str, ...]:
        """The further columns of the frame that it reads, to fit and to predict."""
        return ()

    @abstractmethod
    def checked(self, design: Design, *, whole: bool = False) -> Self:
        """Return the family for a design, refusing one that it cannot have produced.

        A count may be fractional (pseudo-likelihood) unless `whole` is set.
        """

    @abstractmethod
    def common_names(self, design: Design) -> tuple[str, ...]:
        """Return the names of the parameters that all units share."""

    @abstractmethod
    def effect_names(self, design: Design) -> tuple[str, ...]:
        """Return the names of the parameters that differ between units."""

    @abstractmethod
    def reported_names(self, design: Design) -> tuple[str, ...]:
        """Return the names in a grouped model's `params`."""

    @abstractmethod
    def predict(
        self,
        design: Design,
        rows: Rows,
        common: FloatArray,
        effects: FloatArray,
        owner: IntArray,
        linear: bool,
    ) -> FloatArray:
        """Return the mean or the index of `rows`; row r has ``effects[owner[r]]``."""


class RowTerms(NamedTuple):
    """Each row's log-likelihood l, with l', -l'' and -l''' in the linear index."""

    loglike: FloatArray
    score: FloatArray
    weight: FloatArray
    weight_slope: FloatArray


class IndexFamily(Family):
    """A family in which a row depends on the parameters through its index eta."""

    # Estimated parameters beside the coefficients. They follow the common ones.
    further_names: ClassVar[tuple[str, ...]] = ()
    # Its loss is in the units of y to this power: 0 where a link fixes the scale.
    outcome_power: ClassVar[int] = 0
    index_limit: ClassVar[float] = 40.0  # an index beyond this changes nothing
    is_smooth: ClassVar[bool] = True  # or else its weight is zero between kinks
    # Whether an intercept for every unit leaves the other coefficients consistent.
    has_free_intercepts: ClassVar[bool] = False

    @property
    @abstractmethod
    def kernel(self) -> RowKernel:
        """The compiled log-likelihood of a row."""

    @abstractmethod
    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the mean of the kernel's outcome: the inverse link."""

    @abstractmethod
    def link(self, mean: FloatArray) -> FloatArray:
        """Return the index that gives `mean`: infinite at the ends of its range."""

    @abstractmethod
    def working_outcome(self, y: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """Return a transform of y whose linear regression roughly fits the index."""

    def kernel_design(self, design: Design) -> tuple[Design, float]:
        """Return the design that `kernel` reads, and the terms of l that it omits."""
        return design, 0.0

    def further_terms(self, design: Design, value: float) -> RowTerms:
        """Return what one further parameter adds to a `kernel_design`, by row."""
        raise NotImplementedError

    def expected_terms(self, eta: FloatArray) -> tuple[FloatArray, ...]:
        """Return the expectations of -l'', of l' l'', and of -l'''."""
        terms = self.derivatives(self.mean(eta), eta)
        return terms.weight, np.zeros(len(eta)), terms.weight_slope

    def smoothed(self, bandwidth: float) -> "IndexFamily":
        """Return a family like this one that `is_smooth`."""
        return self

    def llf(self, loglike: float, constant: float, design: Design) -> float:
        """Return the full log-likelihood; for least squares, at the best variance."""
        if not self.is_least_squares:
            return loglike + constant
        n_rows = design.total(design.unit_nobs, of_rows=False)
        variance = -2 * loglike / n_rows
        log_variance = math.log(variance) if variance else -math.inf
        return constant - n_rows / 2 * (log_variance + 1)

    def resolution(self, y: FloatArray, y_scale: float) -> float:
        """Return the size of a change in the kernel's log-likelihood that matters."""
        if self.outcome_power:
            return y_scale**self.outcome_power
        return y.min(where=y > 0, initial=y.max()) + 1e-14 * y.sum() or 1.0

    def intercepts(
        self,
        y: FloatArray,
        offset: FloatArray | None,
        cells: IntArray,
        n_cells: int = 0,
        weights: FloatArray | None = None,
    ) -> FloatArray:
        """Return the intercept that fits each cell's mean: 0 if it has no rows."""

        def totals(values: FloatArray) -> np.ndarray:
            return np.bincount(cells, weighted(values, weights), n_cells)

        counts = np.bincount(cells, weights, n_cells)
        seen, counts = counts > 0, np.where(counts > 0, counts, 1)
        intercepts = self.link(totals(y) / counts)
        if offset is not None:
            middle = totals(offset) / counts
            if self.has_log_link:  # measured from its largest, exp cannot overflow
                np.maximum.at(middle, cells, offset)
                exposure = totals(np.exp(offset - middle[cells]))
                middle += np.log(np.where(seen, exposure, 1.0) / counts)
            intercepts -= middle
        return np.where(seen, intercepts, 0.0)

    def level(self, design: Design) -> float:
        """Return roughly the index that fits a `kernel_design`'s mean, kept finite."""
        mean = design.y.mean()
        if self.has_log_link and design.offset is not None:
            mean /= np.exp(design.offset).mean()
        return float(np.clip(self.link(np.array([mean]))[0], -50, 50))

    def draw(
        self, rows: Rows, eta: FloatArray, further: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Return outcomes at the index `eta`, for a family with no variance to fit."""
        raise NotImplementedError

    def log_density(
        self, y: FloatArray, rows: Rows, eta: FloatArray, further: FloatArray
    ) -> FloatArray:
        """Return that of each row's outcome, likewise, with all its constants."""
        return self.derivatives(y, eta).loglike

    def expected_outcome(
        self, expect: Callable[[Transform], FloatArray], further: FloatArray
    ) -> FloatArray:
        """Return the mean of y, where ``expect(f)`` is that of f(eta) over effects."""
        return expect(1.0 if self.has_log_link else self.mean)

    def derivatives(self, y: FloatArray, eta: FloatArray) -> RowTerms:
        """Return what `kernel` gives for each row."""
        out = np.empty((4, len(y)))
        self.kernel.evaluate(y, eta, out)
        return RowTerms(*out)

    def checked(self, design: Design, *, whole: bool = False) -> Self:
        """Take any outcome."""
        return self

    def common_names(self, design: Design) -> tuple[str, ...]:
        """Return the columns of X, and then the further parameters."""
        return design.x_names + self.further_names

    def effect_names(self, design: Design) -> tuple[str, ...]:
        """Return the columns of Z, and then any period effects."""
        return design.varying_names

    def reported_names(self, design: Design) -> tuple[str, ...]:
        """Return the terms outside the bars, and then the further parameters."""
        return design.estimated_outside(with_varying=True) + self.further_names

    def predict(
        self,
        design: Design,
        rows: Rows,
        common: FloatArray,
        effects: FloatArray,
        owner: IntArray,
        linear: bool,
    ) -> FloatArray:
        """Return the mean or the index of `rows`; row r has ``effects[owner[r]]``."""
        coefficients, further = np.split(common, [rows.X.shape[1]])
        eta = rows.linear_index(coefficients, effects, owner)
        if linear:
            return eta
        with np.errstate(over="ignore"):
            return self.expected_outcome(
                lambda f: f(eta) if callable(f) else np.exp(f * eta), further
            )

    def _refuse(self, design: Design, bad: BoolArray, remedy: str) -> None:
        if bad.any():
            raise PanelDataError(
                f"The outcome {design.y_name!r} is outside the range of the "
                f"{self.name} family in {bad.sum():,} of {len(bad):,} rows, for "
                f"example {design.y[bad.argmax()]:.15g}. {remedy}"
            )
