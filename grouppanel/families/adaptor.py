"""A user's `Likelihood` as a family: checked, named and differentiable."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from grouppanel._errors import PanelDataError, suggestion
from grouppanel._parallel import check_interrupt
from grouppanel._records import record
from grouppanel._typing import FloatArray, IntArray
from grouppanel.families import differences
from grouppanel.families.family import Family
from grouppanel.families.likelihood import LikelihoodData
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.panel.weighting import weighted


class Derivatives(NamedTuple):
    """Each unit's log-likelihood (N,), score (N, k) and Hessian (N, k, k)."""

    loglike: FloatArray
    score: FloatArray
    hessian: FloatArray


def check_likelihood(likelihood: Any, option: str = "family") -> None:
    """Refuse what is not a `Likelihood`, or one that was left behind by `save`."""
    if likelihood is None:
        raise PanelDataError(
            "This needs the model's Likelihood, which a saved file does not hold. "
            "Pass it again: gp.load(path, likelihood=...)."
        )
    if isinstance(likelihood, type):
        raise PanelDataError(
            f"{option}= was given a class: pass an instance, {likelihood.__name__}()."
        )
    if not callable(getattr(likelihood, "loglike", None)):
        raise PanelDataError(
            f"{option}={likelihood!r} is neither a name nor a Likelihood, which is an "
            "object with a method loglike(data, effects, common)."
        )


def _as_names(names: Any, member: str) -> tuple[str, ...]:
    listed = tuple(names) if np.iterable(names) and not isinstance(names, str) else None
    if listed is None or not all(isinstance(name, str) for name in listed):
        raise PanelDataError(
            f"The likelihood's `{member}` must be a list of names, not {names!r}."
        )
    return listed


def _as_array(values: Any, shape: tuple[int, ...], member: str) -> FloatArray:
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        array = None
    if array is None or values is None or array.shape != shape:
        got = f"shape {values.shape}" if hasattr(values, "shape") else f"{values!r:.60}"
        raise PanelDataError(
            f"The likelihood's `{member}` must return numbers of shape {shape}, not "
            f"{got}. (data.sum_by_unit turns values by row into values by unit.)"
        )
    return array


def _as_design(design: Design, rows: Rows, owner: IntArray) -> tuple[Design, IntArray]:
    """Return `rows` as a design with a missing outcome, and the order that sorts them.

    Each row of an unknown unit becomes a unit of its own.
    """
    n_rows = len(owner)
    unit = np.where(rows.unit < 0, -1 - np.arange(n_rows), rows.unit)
    time = np.arange(n_rows) if rows.period is None else rows.period
    order = np.lexsort([time, owner, unit])
    changes = (np.diff(unit[order]) != 0) | (np.diff(owner[order]) != 0)
    starts = np.concatenate([[0], np.flatnonzero(changes) + 1, [n_rows]])
    design = replace(
        design,
        y=np.full(n_rows, np.nan),
        X=rows.X[order],
        Z=rows.Z[order],
        starts=starts,
        period=None if rows.period is None else rows.period[order],
        offset=None if rows.offset is None else rows.offset[order],
        extra={key: values[order] for key, values in rows.extra.items()},
    )
    return design, order


class BoundLikelihood:
    """Evaluates a user's likelihood on one design.

    Parameters are numbered with the q effects first, then the p common ones. `effects`
    is (n_units, q), or (q,) for the same values in every unit. Nothing is stored
    between calls, so threads may share one of these.
    """

    def __init__(self, likelihood: Any, design: Design) -> None:
        check_likelihood(likelihood)
        self.likelihood = likelihood
        self.data = LikelihoodData(design)
        self._design = design
        self.effect_names = self._names("effect_names", design.varying_names)
        self.common_names = self._names("common_names", self.data.x_names)
        self.names = self.effect_names + self.common_names
        self.n_effects, self.n_common = len(self.effect_names), len(self.common_names)
        if not self.effect_names or len(set(self.names)) < len(self.names):
            raise PanelDataError(
                "A likelihood needs at least one effect, and a different name for "
                f"each parameter. It has effects {list(self.effect_names)} and common "
                f"parameters {list(self.common_names)}."
            )
        self._weights: FloatArray | None = None
        self._member = "loglike"
        self._loglike = likelihood.loglike
        self._score = getattr(likelihood, "score", None)
        self._hessian = getattr(likelihood, "hessian", None)

    def _names(self, member: str, default: tuple[str, ...]) -> tuple[str, ...]:
        names = getattr(self.likelihood, member, default)
        return _as_names(names(self.data) if callable(names) else names, member)

    def with_unit_weights(self) -> "BoundLikelihood":
        """Return a copy in which the design's weights multiply each unit's values."""
        other = copy.copy(self)
        other._weights = self._design.unit_weights
        return other

    def has(self, member: str) -> bool:
        """Say whether the user wrote the optional `member`."""
        return getattr(self.likelihood, member, None) is not None

    def start(self) -> tuple[FloatArray, FloatArray]:
        """Return effects (q,) and common (p,) at which every unit's value is finite."""
        effects, common = np.zeros(self.n_effects), np.zeros(self.n_common)
        if self.has("start"):
            given = self.likelihood.start(self.data)
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise PanelDataError(
                    "The likelihood's `start` must return a pair (effects, common)."
                )
            effects = _as_array(given[0], effects.shape, "start")
            common = _as_array(given[1], common.shape, "start")
        impossible = np.isinf(self.loglike(effects, common))
        if impossible.any():
            raise PanelDataError(
                f"The likelihood's `{self._member}` is not finite at the starting "
                f"values for {impossible.sum():,} units, such as "
                f"{self._design.units[impossible.argmax()]}. Check their data, or give "
                "the likelihood a method start(data) that returns (effects, common)."
            )
        return effects, common

    def loglike(self, effects: FloatArray, common: FloatArray) -> FloatArray:
        """Return each unit's log-likelihood: -inf wherever it is not finite."""
        values = self._call(self._loglike, self._member, (), effects, common)
        values[~np.isfinite(values)] = -np.inf
        return values

    def mean(
        self, design: Design, effects: FloatArray, common: FloatArray
    ) -> FloatArray:
        """Return the expected outcome of each row of another `design`."""
        if not self.has("mean"):
            raise PanelDataError(
                "Fitted values and predictions need the likelihood to have a method "
                "mean(data, effects, common) that returns each row's expected outcome."
            )
        other = copy.copy(self)
        other.data = LikelihoodData(design)
        return other._call(self.likelihood.mean, "mean", None, effects, common)

    def score(
        self, effects: FloatArray, common: FloatArray, wrt: Sequence[int] | None = None
    ) -> FloatArray:
        """Return the (N, k) derivatives in the parameters numbered `wrt`, or in all."""
        chosen = self._chosen(wrt)
        if self._score is not None:
            shape = (len(self.names),)
            return self._call(self._score, "score", shape, effects, common)[:, chosen]
        displaced = self._displace(self.loglike, effects, common, chosen)
        guess = self._guess_steps(effects, common)[chosen]
        with np.errstate(all="ignore"):
            value = self.loglike(effects, common)
            return differences.fit_stencil(displaced, value, np.diag(guess)).score()

    def derivatives(
        self, effects: FloatArray, common: FloatArray, wrt: Sequence[int] | None = None
    ) -> Derivatives:
        """Return values, scores and Hessians in the parameters `wrt`, or in all."""
        chosen = self._chosen(wrt)
        value = self.loglike(effects, common)
        if self._hessian is not None:
            shape = (len(self.names),) * 2
            hessian = self._call(self._hessian, "hessian", shape, effects, common)
            score = self.score(effects, common, wrt)
            return Derivatives(value, score, hessian[:, chosen[:, None], chosen])
        displaced = self._displace(self.loglike, effects, common, chosen)
        guess = self._guess_steps(effects, common)[chosen]
        exact = None
        if self._score is not None:
            exact = self._displace(
                partial(self.score, wrt=wrt), effects, common, chosen
            )
        with np.errstate(all="ignore"):
            score, hessian = differences.differentiate(displaced, exact, value, guess)
        if exact is not None:
            score = self.score(effects, common, wrt)
        return Derivatives(value, score, hessian)

    def _with_objective(self, function: Callable, member: str) -> "BoundLikelihood":
        """Return a copy whose `loglike` is `function`, with numerical derivatives."""
        other = copy.copy(self)
        other._loglike, other._member = function, member
        other._score = other._hessian = None
        return other

    def stages(self) -> list[tuple["BoundLikelihood", list[int]]]:
        """Return each stage's objective and parameters; one stage, if none is given."""
        if not self.has("stages"):
            return [(self, list(range(len(self.names))))]
        stages = []
        for stage in self.likelihood.stages:
            if not (isinstance(stage, tuple | list) and len(stage) == 2) or (
                not callable(stage[1]) or not _as_names(stage[0], "stages")
            ):
                raise PanelDataError(
                    "Each of the likelihood's `stages` must be a pair (names, "
                    f"function) that names at least one parameter, not {stage!r}."
                )
            numbers = sorted(self._number(name) for name in stage[0])
            stages.append((self._with_objective(stage[1], "stages"), numbers))
        estimated = [number for _, numbers in stages for number in numbers]
        for number, name in enumerate(self.names):
            if estimated.count(number) != 1:
                raise PanelDataError(
                    f"The parameter {name!r} is in {estimated.count(number)} of the "
                    "likelihood's `stages`: each parameter belongs to exactly one."
                )
        return stages

    def _number(self, name: str) -> int:
        if name not in self.names:
            raise PanelDataError(
                f"The likelihood's `stages` name {name!r}, which is not among its "
                f"parameters {list(self.names)}.{suggestion(name, self.names)}"
            )
        return self.names.index(name)

    def _chosen(self, wrt: Sequence[int] | None) -> IntArray:
        return np.asarray(range(len(self.names)) if wrt is None else wrt, dtype=np.intp)

    def _guess_steps(self, effects: FloatArray, common: FloatArray) -> FloatArray:
        sizes = np.concatenate([np.abs(np.atleast_2d(effects)).mean(axis=0), common])
        return 2e-4 * np.maximum(np.abs(sizes), 1.0)

    def _displace(
        self,
        function: Callable[..., FloatArray],
        effects: FloatArray,
        common: FloatArray,
        chosen: IntArray,
    ) -> differences.Displaced:
        def displaced(move: FloatArray) -> FloatArray:
            full = np.zeros(len(self.names))
            full[chosen] = move
            split = self.n_effects
            return function(effects + full[:split], common + full[split:])

        return displaced

    def _call(
        self,
        function: Callable,
        member: str,
        unit_shape: tuple[int, ...] | None,
        effects: FloatArray,
        common: FloatArray,
    ) -> FloatArray:
        """Call the user's code for `unit_shape` values a unit, or one a row if None."""
        check_interrupt()
        data = self.data
        # Broadcast views are read-only, so the user's code cannot change our state.
        effects = np.broadcast_to(effects, (data.n_units, self.n_effects))
        common = np.broadcast_to(common, (self.n_common,))
        with np.errstate(all="ignore"):  # searches do try impossible values
            values = function(data, effects, common)
        shape = (data.n_rows,) if unit_shape is None else (data.n_units, *unit_shape)
        values = _as_array(values, shape, member)
        return values if unit_shape is None else weighted(values, self._weights)


@record("family.custom")
class UserFamily(Family):
    """A `Likelihood`, with its names, so that a result can be read without it.

    A saved file does not hold `likelihood`: it is None unless `load` is given it.
    """

    likelihood: Any
    further_columns: tuple[str, ...]
    common: tuple[str, ...] = ()
    effects: tuple[str, ...] = ()
    reported: tuple[str, ...] = ()

    name, options = "custom", ("exposure",)

    @classmethod
    def of(cls, likelihood: Any) -> Self:
        """Return the family of a likelihood that has not yet met a design."""
        return cls(likelihood, _as_names(getattr(likelihood, "columns", ()), "columns"))

    @property
    def columns(self) -> tuple[str, ...]:
        """The likelihood's `columns`."""
        return self.further_columns

    def bind(self, design: Design) -> BoundLikelihood:
        """Return the likelihood of a design."""
        return BoundLikelihood(self.likelihood, design)

    def checked(self, design: Design, *, whole: bool = False) -> Self:
        """Learn the names. Where they are not the formula's, all are reported."""
        if design.weights is not None:
            raise PanelDataError(
                "A Likelihood is of whole units, so weights= cannot reach its rows. "
                "Use unit_weights=, or read the weights through its `columns`."
            )
        bound = self.bind(design)
        reported = bound.names
        if reported == design.varying_names + design.x_names:
            reported = design.estimated_outside(with_varying=True)
        reported = tuple(name for name in reported if name not in design.unit_terms)
        return replace(
            self,
            common=bound.common_names,
            effects=bound.effect_names,
            reported=reported,
        )

    def without_own_effects(self, design: Design) -> Self:
        """Report the formula's terms, and then only the further common parameters."""
        terms = [name for name in design.outside_names if name in self.reported]
        further = [name for name in self.common if name not in design.x_names]
        return replace(self, reported=tuple(dict.fromkeys(terms + further)))

    def refuse_stages(self, model: str) -> None:
        """Refuse `stages` for a model that estimates all parameters at once."""
        if getattr(self.likelihood, "stages", None) is not None:
            raise PanelDataError(
                f"{model} estimates all parameters at once, so it cannot honour the "
                "likelihood's `stages`. Remove them, or use GFE."
            )

    def common_names(self, design: Design) -> tuple[str, ...]:
        """Return the likelihood's `common_names`."""
        return self.common

    def effect_names(self, design: Design) -> tuple[str, ...]:
        """Return the likelihood's `effect_names`."""
        return self.effects

    def reported_names(self, design: Design) -> tuple[str, ...]:
        """Return the names in `params`."""
        return self.reported

    def predict(
        self,
        design: Design,
        rows: Rows,
        common: FloatArray,
        effects: FloatArray,
        owner: IntArray,
        linear: bool,
    ) -> FloatArray:
        """Return the likelihood's `mean` of rows that are in any order."""
        if linear:
            raise PanelDataError(
                "A Likelihood need not have a linear index: use which='mean'."
            )
        panel, order = _as_design(design, rows, owner)
        unit_effects = effects[owner[order[panel.starts[:-1]]]]
        means = np.empty(len(order))
        means[order] = self.bind(design).mean(panel, unit_effects, common)
        return means
