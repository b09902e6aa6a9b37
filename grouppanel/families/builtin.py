"""The families that have names, and how an option becomes one."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from grouppanel._errors import PanelDataError, check_between, check_choice
from grouppanel._records import record
from grouppanel._typing import FloatArray
from grouppanel.families import _rows
from grouppanel.families.adaptor import UserFamily, check_likelihood
from grouppanel.families.family import Family, IndexFamily, RowTerms, Transform
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.panel.source import LOG_WEIGHTS, TRIALS
from grouppanel.panel.weighting import weighted
from grouppanel.panel.within import unit_sums

EVENT = "event="  # the key of the event indicator in a design's extra columns


class _IdentityLink(IndexFamily):
    has_identity_link = True

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta

    def link(self, mean: FloatArray) -> FloatArray:
        return mean

    def working_outcome(self, y: FloatArray) -> Callable[[FloatArray], FloatArray]:
        return np.asarray


@record("family.gaussian")
class Gaussian(_IdentityLink):
    """Normal errors. The kernel's variance is 1: an estimator handles its own."""

    name, kernel = "gaussian", _rows.GaussianRows()
    is_least_squares, has_free_intercepts, outcome_power = True, True, 2

    def kernel_design(self, design: Design) -> tuple[Design, float]:
        """Return the design, and the normal density's constant."""
        constant = -0.5 * design.total(design.unit_nobs, False) * math.log(2 * math.pi)
        return design, constant + log_weights(design) / 2


def log_weights(design: Design) -> float:
    """Return the sum of the row weights' logs, which a normal density has half of."""
    if design.is_condensed:
        logs = design.extra.get(LOG_WEIGHTS)
    else:
        logs = None if design.weights is None else np.log(design.weights)
    if logs is None:
        return 0.0
    return design.total(unit_sums(logs, design.starts), of_rows=False)


@record("family.squared")
class Squared(Gaussian):
    """The squared loss, which is -2 times the kernel's log-likelihood."""

    name, is_likelihood = "squared", False


@record("family.gmm")
class GMM(Squared):
    """The squared loss of each unit's moments with its instruments."""

    name, options = "gmm", ("instruments",)


@record("family.quantile")
class Quantile(_IdentityLink):
    """The check loss of one quantile."""

    quantile: float = 0.5

    name, options = "quantile", ("quantile",)
    is_likelihood, is_smooth, outcome_power = False, False, 1

    def __post_init__(self) -> None:
        check_between("quantile", self.quantile, 0.0, 1.0)

    @property
    def label(self) -> str:
        """What a summary calls it."""
        return f"quantile {self.quantile:g}"

    @property
    def kernel(self) -> _rows.RowKernel:
        """Minus the loss of a row."""
        return _rows.QuantileRows(self.quantile)

    def working_outcome(self, y: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """Clip the outliers, which this loss ignores."""
        low, high = np.quantile(y, [0.01, 0.99])
        return partial(np.clip, a_min=low, a_max=high) if low < high else np.asarray

    def smoothed(self, bandwidth: float) -> IndexFamily:
        """Return the loss convolved with a logistic density."""
        return _SmoothQuantile(self.quantile, bandwidth)


@dataclass(frozen=True, eq=False)
class _SmoothQuantile(Quantile):
    bandwidth: float = 1.0

    is_smooth = True

    @property
    def kernel(self) -> _rows.RowKernel:
        return _rows.SmoothQuantileRows(self.quantile, self.bandwidth)


@dataclass(frozen=True, eq=False)
class _Binary(IndexFamily):
    """With trials, the outcome is their share of successes, and they weigh the row."""

    has_trials: bool = False

    options = ("trials",)
    _of_one_trial: ClassVar[_rows.RowKernel]

    @property
    def kernel(self) -> _rows.RowKernel:
        one = self._of_one_trial
        return _rows.ShareRows(one) if self.has_trials else one

    def checked(self, design: Design, *, whole: bool = False) -> Self:
        if TRIALS in design.extra:
            return replace(self, has_trials=True)
        remedy = (
            "It must be 0 or 1: recode it, give trials= for a count of successes, or "
            "choose another family."
        )
        self._refuse(design, (design.y != 0) & (design.y != 1), remedy)
        return self

    def kernel_design(self, design: Design) -> tuple[Design, float]:
        if not self.has_trials:
            return design, 0.0
        trials = design.extra[TRIALS]
        return design, design.total(_log_choices(design.y, trials) / trials)

    def log_density(
        self, y: FloatArray, rows: Rows, eta: FloatArray, further: FloatArray
    ) -> FloatArray:
        each = super().log_density(y, rows, eta, further)
        trials = rows.extra.get(TRIALS)
        return each if trials is None else trials * each + _log_choices(y, trials)

    def expected_terms(self, eta: FloatArray) -> tuple[FloatArray, ...]:
        terms: Any = 0.0
        for y, chance in enumerate((self.mean(-eta), self.mean(eta))):
            _, score, weight, slope = self.derivatives(np.full(len(eta), 1.0 * y), eta)
            terms += chance * np.array([weight, -score * weight, slope])
        return tuple(terms)

    def working_outcome(self, y: FloatArray) -> Callable[[FloatArray], FloatArray]:
        mean = y.mean()
        return lambda values: self.link((values + mean) / 2)

    def draw(
        self, rows: Rows, eta: FloatArray, further: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        if (trials := rows.extra.get(TRIALS)) is not None:
            return rng.binomial(trials.astype(np.int64), self.mean(eta)) / trials
        return (rng.random(len(eta)) < self.mean(eta)).astype(float)


def _log_choices(shares: FloatArray, trials: FloatArray) -> FloatArray:
    from scipy.special import betaln

    return -np.log1p(trials) - betaln(1 + trials * shares, 1 + trials * (1 - shares))


@record("family.logit")
class Logit(_Binary):
    """A binary outcome with the logistic link."""

    name, _of_one_trial = "logit", _rows.LogitRows()
    has_quadratic_bound = True

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the probability of a 1."""
        from scipy.special import expit

        return expit(eta)

    def link(self, mean: FloatArray) -> FloatArray:
        """Return the log odds."""
        from scipy.special import logit

        return logit(mean)


@record("family.probit")
class Probit(_Binary):
    """A binary outcome with the normal link."""

    name, _of_one_trial = "probit", _rows.ProbitRows()
    index_limit = 12.0

    def mean(self, eta: FloatArray) -> FloatArray:
        """Return the probability of a 1."""
        from scipy.special import ndtr

        return ndtr(eta)

    def link(self, mean: FloatArray) -> FloatArray:
        """Return the normal quantile."""
        from scipy.special import ndtri

        return ndtri(mean)


class _Rate(IndexFamily):
    """The index is the log of the rate at which events arrive."""

    has_log_link = has_gamma_conjugate = True

    @property
    def kernel(self) -> _rows.RowKernel:
        return _rows.PoissonRows()

    def mean(self, eta: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def link(self, mean: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return np.log(mean)

    def working_outcome(self, y: FloatArray) -> Callable[[FloatArray], FloatArray]:
        shift = min(y.mean(), 0.5)
        return lambda values: self.link(values + shift)


@record("family.poisson")
class Poisson(_Rate):
    """Counts."""

    name, options, has_free_intercepts = "poisson", ("exposure",), True

    def checked(self, design: Design, *, whole: bool = False) -> Self:
        """Refuse negative counts, and fractional ones if they must be `whole`."""
        remedy = "Counts cannot be negative: recode it, or choose another family."
        self._refuse(design, design.y < 0, remedy)
        if whole:
            remedy = (
                "Counts are whole numbers: for a rate, give the count and exposure."
            )
            self._refuse(design, design.y != np.floor(design.y), remedy)
        return self

    def kernel_design(self, design: Design) -> tuple[Design, float]:
        """Return the design, and minus the log of the counts' factorials."""
        from scipy.special import gammaln

        return design, -design.total(gammaln(design.y + 1))

    def draw(
        self, rows: Rows, eta: FloatArray, further: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Return counts."""
        return rng.poisson(self.mean(eta.clip(max=self.index_limit))).astype(float)

    def log_density(
        self, y: FloatArray, rows: Rows, eta: FloatArray, further: FloatArray
    ) -> FloatArray:
        """Return the log of each count's probability."""
        from scipy.special import gammaln

        return super().log_density(y, rows, eta, further) - gammaln(y + 1)


@record("family.negbin")
class NegativeBinomial(Poisson):
    """Counts with the variance ``m + dispersion m^2``, at one value of that."""

    dispersion: float = 0.5

    name, has_dispersion, has_gamma_conjugate = "negbin", True, False
    limits: ClassVar[tuple[float, float]] = 1e-8, 1e4

    @property
    def kernel(self) -> _rows.NegativeBinomialRows:
        """The compiled log-likelihood of a row."""
        return _rows.NegativeBinomialRows(self.dispersion)

    def _dispersion_terms(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        """Return what the kernel omits of each row, and l's derivative in it."""
        out = np.empty((2, len(y)))
        self.kernel.evaluate_dispersion(y, eta, out)
        return out

    def kernel_design(self, design: Design) -> tuple[Design, float]:
        """Return the design, and the terms that are free of the index."""
        omitted = self._dispersion_terms(design.y, np.zeros(design.n_rows))[0]
        return design, super().kernel_design(design)[1] + design.total(omitted)

    def fitted_to(
        self, design: Design, eta: FloatArray, leverages: FloatArray | None = None
    ) -> Self:
        """Return the family with the likeliest dispersion, given the rows' indices.

        With the rows' `leverages` on their units' effects, the likelihood has the
        adjustment of Cox and Reid (1987) for those effects.
        """
        from scipy.optimize import brentq

        def slope(log_dispersion: float) -> float:
            other = replace(self, dispersion=math.exp(log_dispersion))
            total = design.total(other._dispersion_terms(design.y, eta)[1])
            if leverages is not None:
                total += (
                    design.total(leverages / (other.dispersion + self.mean(-eta))) / 2
                )
            return total

        low, high = map(math.log, self.limits)
        if slope(low) <= 0 or slope(high) >= 0:
            return replace(self, dispersion=self.limits[slope(low) > 0])
        return replace(self, dispersion=math.exp(brentq(slope, low, high, xtol=1e-10)))

    def expected_terms(self, eta: FloatArray) -> tuple[FloatArray, ...]:
        """Return the expectations of -l'', of l' l'', and of -l'''."""
        weight, _, slope = super().expected_terms(eta)
        return weight, -self.dispersion * weight**2, slope

    def draw(
        self, rows: Rows, eta: FloatArray, further: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Return counts."""
        frailty = rng.gamma(1 / self.dispersion, self.dispersion, len(eta))
        return super().draw(rows, eta + self.link(frailty), further, rng)

    def log_density(
        self, y: FloatArray, rows: Rows, eta: FloatArray, further: FloatArray
    ) -> FloatArray:
        """Return the log of each count's probability."""
        omitted = self._dispersion_terms(y, eta)[0]
        return super().log_density(y, rows, eta, further) + omitted


class _Duration(_Rate):
    """A spell whose cumulative hazard is exp(eta) times a function H of its length.

    Its likelihood is that of a Poisson count of events, with log H as an offset.
    """

    is_duration = True
    options: ClassVar[tuple[str, ...]] = ("exposure", "event")

    def _check_spells(self, design: Design, shortest: float, remedy: str) -> None:
        remedy = f"It must be above {shortest:g}. {remedy}"
        self._refuse(design, design.y <= shortest, remedy)
        events = self._events(design)
        if not (np.isin(events, (0, 1)).all() and events.any()):
            raise PanelDataError(
                "event= must be 1 where a spell ended and 0 where it is censored, and "
                "at least one spell must have ended."
            )

    def checked(self, design: Design, *, whole: bool = False) -> Self:
        self._check_spells(design, 0.0, "Drop or recode those rows.")
        return self

    def _events(self, design: Design) -> FloatArray:
        return design.extra[EVENT] if EVENT in design.extra else np.ones(design.n_rows)

    def _as_counts(self, design: Design, log_H: FloatArray) -> Design:
        offset = log_H if design.offset is None else log_H + design.offset
        return replace(design, y=self._events(design), offset=offset)

    @abstractmethod
    def _hazard(self, y: FloatArray, further: FloatArray) -> tuple[FloatArray, ...]:
        """Return H(y) and the log of its slope."""

    @abstractmethod
    def _length(self, H: FloatArray, further: FloatArray) -> FloatArray:
        """Return the y that has this H."""

    def draw(
        self, rows: Rows, eta: FloatArray, further: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        return self._length(
            rng.standard_exponential(len(eta)) / self.mean(eta), further
        )

    def log_density(
        self, y: FloatArray, rows: Rows, eta: FloatArray, further: FloatArray
    ) -> FloatArray:
        H, log_slope = self._hazard(y, further)
        return rows.extra.get(EVENT, 1.0) * (eta + log_slope) - H * self.mean(eta)


@record("family.exponential")
class Exponential(_Duration):
    """H(y) = y."""

    name = "exponential"

    def kernel_design(self, design: Design) -> tuple[Design, float]:
        """Return the spells as counts, and the terms that this leaves out."""
        log_y = np.log(design.y)
        constant = -design.total(self._events(design) * log_y)
        return self._as_counts(design, log_y), constant

    def expected_outcome(
        self, expect: Callable[[Transform], FloatArray], further: FloatArray
    ) -> FloatArray:
        """Return the mean length."""
        return expect(-1.0)

    def _hazard(self, y: FloatArray, further: FloatArray) -> tuple[FloatArray, ...]:
        return y, np.zeros(len(y))

    def _length(self, H: FloatArray, further: FloatArray) -> FloatArray:
        return H


@record("family.weibull")
class Weibull(_Duration):
    """H(y) = y^shape: the shape is the coefficient on log y, the last column of X."""

    name, further_names = "weibull", ("shape",)

    def checked(self, design: Design, *, whole: bool = False) -> Self:
        """Refuse a column that has the shape's name, too."""
        if "shape" in design.x_names:
            raise PanelDataError("Rename the column 'shape': it names Weibull's own.")
        return super().checked(design)

    def kernel_design(self, design: Design) -> tuple[Design, float]:
        """Return the spells as counts. Each event also adds log(shape) to l."""
        events, log_y = self._events(design), np.log(design.y)
        X, names = np.vstack([design.X.T, log_y]).T, self.common_names(design)
        constant = -design.total(events * log_y)
        return replace(design, y=events, X=X, x_names=names), constant

    def further_terms(self, design: Design, value: float) -> RowTerms:
        """Return each event's log(shape)."""
        log_shape, events = math.log(value) if value > 0 else math.nan, design.y
        events = weighted(events, design.total_weights)
        powers = events / value ** np.arange(1, 4)[:, None]
        return RowTerms(events * log_shape, powers[0], powers[1], -2 * powers[2])

    def expected_outcome(
        self, expect: Callable[[Transform], FloatArray], further: FloatArray
    ) -> FloatArray:
        """Return the mean length."""
        power = 1 / float(further[0])
        return math.gamma(1 + power) * expect(-power)

    def _hazard(self, y: FloatArray, further: FloatArray) -> tuple[FloatArray, ...]:
        shape = further[0]
        return y**shape, np.log(shape) + (shape - 1) * np.log(y)

    def _length(self, H: FloatArray, further: FloatArray) -> FloatArray:
        return H ** (1 / further[0])


@record("family.pareto")
class Pareto(_Duration):
    """H(y) = log(y / threshold)."""

    threshold: float = 1.0

    name, options = "pareto", ("exposure", "event", "threshold")

    def __post_init__(self) -> None:
        check_between("threshold", self.threshold)

    def checked(self, design: Design, *, whole: bool = False) -> Self:
        """Refuse an outcome that is not above the threshold."""
        self._check_spells(design, self.threshold, "Set threshold= below those rows.")
        return self

    def kernel_design(self, design: Design) -> tuple[Design, float]:
        """Return the spells as counts, and the terms that this leaves out."""
        log_H = np.log(np.log1p(design.y / self.threshold - 1))
        constant = -design.total(self._events(design) * (np.log(design.y) + log_H))
        return self._as_counts(design, log_H), constant

    def expected_outcome(
        self, expect: Callable[[Transform], FloatArray], further: FloatArray
    ) -> FloatArray:
        """Return the geometric mean, as the arithmetic one may be infinite."""
        return self.threshold * np.exp(expect(-1.0))

    def _hazard(self, y: FloatArray, further: FloatArray) -> tuple[FloatArray, ...]:
        return np.log(y / self.threshold), -np.log(y)

    def _length(self, H: FloatArray, further: FloatArray) -> FloatArray:
        return self.threshold * np.exp(H.clip(1e-12, 600))


FAMILIES: list[Any] = [
    Gaussian,
    Squared,
    Quantile,
    Logit,
    Probit,
    Poisson,
    NegativeBinomial,
    GMM,
    Exponential,
    Weibull,
    Pareto,
]


# statsmodels' families and links, by their classes' names in lower case.
_GLM_FAMILIES: dict[tuple[str, str], tuple[type[Family], ...]] = {
    ("gaussian", "identity"): (Gaussian, Squared),
    ("binomial", "logit"): (Logit,),
    ("binomial", "probit"): (Probit,),
    ("poisson", "log"): (Poisson,),
}


def _name_of_glm_family(option: str, value: Any, choices: Collection[str]) -> str:
    """Return our name for a family of statsmodels."""
    family, link = type(value).__name__, type(getattr(value, "link", None)).__name__
    for kind in _GLM_FAMILIES.get((family.lower(), link.lower()), ()):
        if kind.name in choices:
            return kind.name
    what = f"{family} with the {link} link" if hasattr(value, "link") else family
    raise PanelDataError(
        f"{option}= was given statsmodels' {what}, which this model does not have. Use "
        f"one of {', '.join(map(repr, choices))}, or write a Likelihood."
    )


def get_family(
    option: str, value: Any, accepts: Callable[[type[Family]], bool], **given: Any
) -> Family:
    """Return the family that `value` names, or that wraps a user's `Likelihood`.

    `accepts` says by their traits which families a model can fit. `given` holds the
    options that only some families take, with None for those that were left out.
    """
    choices = {family.name: family for family in FAMILIES if accepts(family)}
    if type(value).__module__.startswith("statsmodels.genmod.families"):
        value = _name_of_glm_family(option, value, choices)
    if isinstance(value, str):
        kind = choices[check_choice(option, value, choices)]
    else:
        check_likelihood(value, option)
        kind = UserFamily
    given = {name: setting for name, setting in given.items() if setting is not None}
    for name in given:
        if name not in kind.options:
            takers = [repr(n) for n, other in choices.items() if name in other.options]
            raise PanelDataError(
                f"{name}= applies only with {option}={' or '.join(takers)}. "
                + ("Use offset= instead." if name == "exposure" else "Leave it out.")
            )
    if kind is UserFamily:
        return UserFamily.of(value)
    return kind(**{f.name: given[f.name] for f in fields(kind) if f.name in given})
