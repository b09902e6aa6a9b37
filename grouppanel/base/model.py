"""What every model shares: a design, and a frozen record of what is assumed."""

import functools
import inspect
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from types import FrameType
from typing import Any, Self

from grouppanel._errors import PanelDataError, suggestion, warn
from grouppanel._parallel import single_threaded_blas
from grouppanel._typing import IntArray
from grouppanel.base import correlated, describe
from grouppanel.base.options import Errors, Run, cluster_columns
from grouppanel.base.resampling import coefficient_draws
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.builtin import Gaussian
from grouppanel.families.family import Family
from grouppanel.families.separation import Separation, find_separation
from grouppanel.inference.clusters import Clusters
from grouppanel.panel.build import build_design, with_clusters
from grouppanel.panel.design import Design, needs_rows
from grouppanel.panel.encoder import Encoder
from grouppanel.panel.foreign import is_dask_frame
from grouppanel.panel.labels import match_labels
from grouppanel.panel.mundlak import without_unit_terms
from grouppanel.panel.rows import Rows
from grouppanel.panel.source import INSTRUMENTS, MEMBERSHIP, TRIALS, WEIGHTS

# The package's model and results classes, by the name that a saved file uses.
CLASSES: dict[str, type] = {}


def register(cls: type) -> None:
    """Let files name a class of ours, and give its methods clear option errors."""
    if not cls.__module__.startswith("grouppanel."):
        return
    CLASSES[cls.__name__] = cls
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isinstance(member, classmethod):
            setattr(cls, name, classmethod(_naming_unknown_options(member.__func__)))
        elif inspect.isfunction(member):
            setattr(cls, name, _naming_unknown_options(member))


def class_name(value: object) -> str:
    """Return the name under which a model or a result, or a subclass, is saved."""
    return next(c.__name__ for c in type(value).__mro__ if CLASSES.get(c.__name__) is c)


def _naming_unknown_options(method: Callable[..., Any]) -> Callable[..., Any]:
    parameters = inspect.signature(method).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return method

    @functools.wraps(method)
    def checked(owner: Any, /, *args: Any, **options: Any) -> Any:
        if unknown := options.keys() - parameters.keys():
            known = list(parameters)[1:]
            raise _unknown_option(owner, method.__name__, min(unknown), known)
        return method(owner, *args, **options)

    return checked


def _unknown_option(owner: Any, method: str, name: str, known: list[str]) -> Exception:
    hint = suggestion(name, known) or f" Its options are {', '.join(known) or 'none'}."
    other = {"fit": "from_formula", "from_formula": "fit"}.get(method)
    if other and name in inspect.signature(getattr(owner, other)).parameters:
        hint = f" Pass it to {other}()."
    elif other and (takers := _classes_with(name)):
        hint = f" {describe.listed(takers)} can take it."
    where = "The constructor" if method == "__init__" else f"{method}()"
    return PanelDataError(f"{where} has no option {name!r}.{hint}")


def _classes_with(option: str) -> list[str]:
    return [
        name
        for name, cls in CLASSES.items()
        if issubclass(cls, Model)
        and not inspect.isabstract(cls)
        and any(
            option in inspect.signature(getattr(cls, method)).parameters
            for method in ("from_formula", "fit")
        )
    ]


def formula_design(
    formula: str,
    data: Any,
    *,
    family: Family | None = None,
    for_moments: bool = False,
    **options: Any,
) -> Design:
    """Build a design, resolving other names in the scope of the user's call.

    A Dask frame needs a Gaussian `family`. Its design is condensed, and has the
    products that units are classified on only if it is built `for_moments`.
    """
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("grouppanel."):
        if frame.f_code.co_name == "<module>":  # a docstring's example
            break
        frame = frame.f_back
    scope = {**frame.f_globals, **frame.f_locals} if frame else {}
    if not is_dask_frame(data):
        return build_design(formula, data, scope=scope, **options)
    if family is None:
        raise needs_rows("This class")
    if not isinstance(family, Gaussian):
        remedy = "Only Gaussian models can do without them. Fit a pandas frame."
        raise needs_rows(f"A {family.label} model", remedy)
    from grouppanel.panel.partitioned.build import build_condensed

    return build_condensed(formula, data, scope, for_moments, **options)


class Model(ABC):
    """Base of the model classes.

    A model is its `_design` and its `_assumptions` (a record), and nothing else: all
    other attributes are derived from those two, so saving and resampling need no more.
    """

    _design: Design
    _assumptions: Any

    def __init_subclass__(cls) -> None:
        register(cls)

    @classmethod
    @abstractmethod
    def from_formula(cls, formula: str, data: Any) -> Self:
        """Build the model, with options that say what is assumed."""

    @abstractmethod
    def fit(self) -> Any:
        """Check the options that say how to estimate, and pass them to `_fit_with`."""

    @abstractmethod
    def _estimate(self, options: Any, run: Run) -> Any:
        """Return the results for checked options, without resampling them."""

    def _fit_with(self, options: Any, run: Run) -> Any:
        """Return the results, with bootstrap draws if their errors need them."""
        with single_threaded_blas:
            results = self._estimate(options, run)
        if options.errors.cov_type == "bootstrap":
            results._draws = coefficient_draws(results, run)
            results._run = replace(run, seed=0)
        if self._design.clusters:
            for message in describe.few_clusters_warnings(
                results._clusters, options.errors
            ):
                warn(message)
        return results

    def _with_clusters(self, cluster: Any) -> Self:
        """Return the model whose design has the clusters of a fit's option."""
        if cluster is None and not self._design.clusters:
            return self
        columns = [] if cluster is None else cluster_columns(self._design, cluster)
        design, is_fresh = with_clusters(self._design, columns)
        model = (
            self._rebuilt(design)
            if is_fresh
            else self._create(design, self._assumptions)
        )
        for name, count in Clusters.of(model._design).counts.items():
            if count < 2:
                raise PanelDataError(
                    f"cluster= needs two clusters or more, but {name} has one value."
                )
        return model

    @property
    def _family(self) -> Family:
        return Gaussian()

    @classmethod
    def _create(cls, design: Design, assumptions: Any) -> Self:
        """Return a model of parts that are already checked."""
        model = cls.__new__(cls)
        model._design, model._assumptions = design, assumptions
        return model

    def _resample(self, units: IntArray) -> Self:
        """Return the model on the given units, which may repeat.

        A model whose assumptions hold values by unit overrides this to move them too.
        """
        return self._create(self._design.take_units(units), self._assumptions)

    def _as_resample_of(self, whole: Self, units: IntArray) -> Self:
        """Return a `_resample` with the formula and the labels of the `whole` panel."""
        design = self._design.labelled_as(whole._design, units)
        return self._create(design, self._assumptions)

    @property
    def _extra_for_predict(self) -> tuple[str, ...]:
        """The keys of ``design.extra`` that predicting needs, such as a firm's id."""
        return ()

    @property
    def _extra_for_likelihood(self) -> tuple[str, ...]:
        """Those that fitting needs too, and the outcome."""
        return *self._extra_for_predict, *self._multipliers, self._design.y_name

    @property
    def _multipliers(self) -> list[str]:
        """The keys of what multiplies a row's log-likelihood."""
        return [key for key in (WEIGHTS, TRIALS) if key in self._design.extra]

    @abstractmethod
    def _rebuilt(self, design: Design) -> Self:
        """Return the same model of a design that its formula made from fewer rows."""

    def _retrained(self, design: Design) -> Self:
        """Return `_rebuilt`, to forecast the rows that are left out."""
        return self._rebuilt(design)

    def _with_new_rows(self, rows: Rows) -> Rows:
        """Return encoded rows, with whatever `from_formula` derives from them."""
        return rows

    @cached_property
    def _separation(self) -> Separation | None:
        return find_separation(self._design, self._family)

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder(self._design, self._extra_for_predict)

    @property
    def formula(self) -> str | None:
        """The formula that the model was built from."""
        source = self._design.source
        return None if source is None else source.request.formula

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._design.y_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients in ``params``: the terms outside the bars."""
        return list(self._design.estimated_outside(with_varying=False))

    def __getstate__(self) -> dict[str, Any]:
        return {"_design": self._design, "_assumptions": self._assumptions}

    def __repr__(self) -> str:
        design = self._design
        return (
            f"<{type(self).__name__}: {self.formula}; {design.nobs:,} rows, "
            f"{design.n_units:,} units>"
        )


class GroupedModel(Model):
    """Base of the models with a family and latent groups of units.

    Its `_design` is a ``grouped()`` one, and its `_assumptions` have a `family`.
    """

    @property
    def _family(self) -> Family:
        return self._assumptions.family

    def _fit_with(self, options: Any, run: Run) -> Any:
        results = super()._fit_with(options, run)
        for message in results._reliability_warnings():
            warn(message)
        return results

    def _with_unit_terms(self, by_default: bool) -> Self:
        """Return the model with the terms that ``correlated`` asks of this fit."""
        plain, assumptions = without_unit_terms(self._design), self._assumptions
        family = (
            self._family.checked(plain) if self._design.unit_terms else self._family
        )
        design = correlated.design_for(
            plain, assumptions.correlated, by_default, family
        )
        if design is self._design:
            return self
        return self._create(design, replace(assumptions, family=family.checked(design)))

    def _as_released(self, errors: Errors) -> Self:
        """Return the model with the `params` that `convention` gave a `Likelihood`."""
        if not (errors.is_legacy and isinstance(self._family, UserFamily)):
            return self
        family = self._family.without_own_effects(self._design)
        return self._create(self._design, replace(self._assumptions, family=family))

    @property
    def _common_names(self) -> tuple[str, ...]:
        return self._family.common_names(self._design)

    @property
    def _effect_names(self) -> tuple[str, ...]:
        return self._family.effect_names(self._design)

    @property
    def _extra_for_predict(self) -> tuple[str, ...]:
        return self._family.columns

    @property
    def _extra_for_likelihood(self) -> tuple[str, ...]:
        source = self._design.source
        columns = () if source is None else source.request.columns
        matrices = [k for k in (INSTRUMENTS, MEMBERSHIP) if k in self._design.extra]
        return *columns, *matrices, *self._multipliers, self._design.y_name

    @cached_property
    def _outcome_encoder(self) -> Encoder:
        return Encoder(self._design, self._extra_for_likelihood)

    @cached_property
    def _membership_encoder(self) -> Encoder:
        return Encoder(self._design, [MEMBERSHIP], only_extra=True)

    def _with_new_units(self, design: Design) -> Design:
        """Return the design of other units, refusing outcomes that cannot occur."""
        if not isinstance(self._family, UserFamily):
            self._family.checked(design)
        return replace(design, extra=self._with_new_rows(Rows.of(design)).extra)

    def _with_dispersion(self, dispersion: float | None) -> Self:
        """Return the model whose family has that value, if it has any."""
        if dispersion is None:
            return self
        family = replace(self._assumptions.family, dispersion=dispersion)
        return self._create(self._design, replace(self._assumptions, family=family))

    def _on_design(self, design: Design) -> Self:
        """Return `_rebuilt`, given the design as `from_formula` would leave it."""
        assumptions, units = self._assumptions, self._design.units
        if not design.units.equals(units):
            if ((places := match_labels(units, design.units)) < 0).any():
                raise PanelDataError("Some units would be new to the model.")
            assumptions = self._resample(places)._assumptions
        assumptions = replace(assumptions, family=self._family.checked(design))
        model = self._create(design, assumptions)
        return model._with_unit_terms(True) if self._design.unit_terms else model

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients in ``params``."""
        return list(self._family.reported_names(self._design))
