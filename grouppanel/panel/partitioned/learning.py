"""Teach a formula's transforms and summaries the whole frame, one call at a time.

Each worker evaluates an expression as far as the first call that has yet to learn, and
keeps that call's argument. The answer comes from those parts, by ``transforms.py``.
"""

import ast
import builtins
import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed, delayed

from grouppanel._errors import PanelDataError, silenced
from grouppanel._typing import FloatArray
from grouppanel.panel.dependence import with_arguments
from grouppanel.panel.design import needs_rows
from grouppanel.panel.expressions import Expression
from grouppanel.panel.factors import (
    calculate,
    is_stateful,
    learnt_by,
    place_of_summaries,
)
from grouppanel.panel.partitioned import tasks, transforms
from grouppanel.panel.partitioned.catalog import Catalog
from grouppanel.panel.partitioned.partitions import persisted
from grouppanel.panel.partitioned.reading import (
    Brief,
    NoRows,
    PartReading,
    period_totals,
)
from grouppanel.panel.partitioned.vectors import Vector
from grouppanel.panel.reading import Reading
from grouppanel.panel.summaries import WATCH

_ASK = "_ask"


class Question(NamedTuple):
    """A call in an expression: of a transform, or else of a `summary`."""

    call: ast.Call
    key: Any  # the transform's in `Expression.names`, or the summary's number
    summary: str | None = None
    owner: ast.expr | None = None  # of a method


def _inner_first(node: ast.AST) -> Iterator[ast.AST]:
    for child in ast.iter_child_nodes(node):
        yield from _inner_first(child)
    yield node


def _watched(node: ast.AST) -> tuple[Any, ast.AST]:
    """Return the number and the body of a watched part, or else None and the node."""
    match node:
        case ast.Call(ast.Name(name), [ast.Constant(number), _, ast.Lambda(_, body)]):
            if name == WATCH:
                return number, body
    return None, node


def questions_in(expression: Expression) -> Iterator[Question]:
    """Yield the calls that learn, in the order in which they are evaluated."""
    names = expression.names
    for node in _inner_first(expression.tree) if expression.tree else ():
        number, call = _watched(node)
        match call:
            case ast.Call(ast.Name(key)) if number is None and is_stateful(
                names.get(key)
            ):
                yield Question(call, key)
            case ast.Call() if number is not None:
                name, owner = _summary_name(call, names)
                if name in transforms.SUMMARIES:
                    yield Question(call, number, name, owner)


def _summary_name(call: ast.Call, names: dict[str, Any]) -> tuple[str, ast.expr | None]:
    """Return the name of what is called and, if it is a method, whose it is."""
    match _watched(call.func)[1]:
        case ast.Attribute(ast.Name(owner), name) if names.get(owner) is np:
            return name.removeprefix("nan"), None
        case ast.Attribute(owner, name):
            return name, owner
        case ast.Name(key) if len(call.args) == 1:
            name = getattr(names.get(key), "__name__", "")
            if names.get(key) is getattr(builtins, name, None):
                return name, None
    return "", None


class _Asked(BaseException):
    """Carries a call's arguments out of an evaluation."""


def _ask(*args: Any, **options: Any) -> None:
    raise _Asked(args, options)


class Arguments(NamedTuple):
    """Those of one call, in one partition."""

    values: FloatArray  # the first: sorted, and only the finite ones
    is_series: bool = False
    others: tuple[Sequence[Any], dict[str, Any]] | None = None


def _arguments_of(
    data: pd.DataFrame, catalog: Catalog, brief: Brief, which: int, number: int
) -> Arguments:
    """Evaluate one of the formula's expressions as far as one of its questions."""
    reading = PartReading(data, catalog, brief)
    expression = list(with_arguments(reading.expressions.values()))[which]
    names = expression.names | {_ASK: _ask}
    asking = replace(expression, tree=copy.deepcopy(expression.tree), names=names)
    call, _, _, owner = list(questions_in(asking))[number]
    if owner is not None:
        call.args.insert(0, owner)
    call.func = ast.copy_location(ast.Name(_ASK, ast.Load()), call.func)
    try:
        inputs = reading.inputs_of(expression)
        if len(next(iter(inputs.values()))):
            calculate(asking, inputs, reading.state)
    except NoRows:
        pass
    except _Asked as asked:
        (first, *args), options = asked.args
        values = _as_numbers(first, expression)
        finite = np.sort(values[np.isfinite(values)])
        return Arguments(finite, isinstance(first, pd.Series), (args, options))
    return Arguments(np.empty(0))


def _as_numbers(given: Any, expression: Expression) -> FloatArray:
    values = np.asarray(getattr(given, "__wrapped__", given))
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise _cannot_learn(expression)
    return values.astype(np.float64)


def _cannot_learn(expression: Expression) -> PanelDataError:
    return needs_rows(expression.text, "Make it a column of the frame first.")


def _without_values(outcome: tasks.Outcome) -> tasks.Outcome:
    return outcome._replace(value=outcome.value and outcome.value[1:])


def _values_of(outcome: tasks.Outcome) -> FloatArray:
    return outcome.value.values


class Teacher:
    """Fills in the `state` and the `means` of a brief's `Learnt`."""

    def __init__(
        self,
        outline: Reading,
        parts: Sequence[Delayed],
        catalog: Delayed,
        periods: pd.Index | None,
    ) -> None:
        self._parts, self._catalog, self._periods = parts, catalog, periods
        self._factors = list(outline.expressions.values())
        self._expressions = list(with_arguments(self._factors))
        self._weights = outline.request.multipliers.values()

    def teach(self, brief: Brief) -> None:
        """Teach what decides the rows before what depends on them."""
        for factor in self._factors:
            self._teach_inputs(factor, brief)
        for factor in sorted(self._factors, key=lambda e: e.text not in self._weights):
            self._teach_calls(factor, brief)

    def _teach_inputs(self, expression: Expression, brief: Brief) -> None:
        for source in expression.inputs.values():
            if source.argument is None:
                continue
            self._teach_inputs(source.argument, brief)
            self._teach_calls(source.argument, brief)
            if (
                source.function == "period_mean"
                and source.name not in brief.learnt.means
            ):
                arguments = self._catalog, _snapshot(brief), source.name
                totals = tasks.run(period_totals, self._parts, *arguments)
                counts, sums = np.sum(totals, axis=0)
                means = sums / np.where(counts > 0, counts, np.nan)
                brief.learnt.means[source.name] = pd.Series(means, self._periods)

    def _teach_calls(self, expression: Expression, brief: Brief) -> None:
        if expression.tree is None:
            return
        state = brief.learnt.state
        # With this in place, no partition keeps a summary of its own rows.
        summaries = state.setdefault(place_of_summaries(expression), {})
        for number, question in enumerate(questions_in(expression)):
            if question.summary is None:
                if not (learnt := learnt_by(state, expression, question.key)):
                    learnt |= self._answer(expression, number, question, brief) or {}
            elif question.key not in summaries:
                answer = self._answer(expression, number, question, brief)
                summaries[question.key] = np.nan if answer is None else answer

    def _answer(
        self, expression: Expression, number: int, question: Question, brief: Brief
    ) -> Any:
        which = next(j for j, e in enumerate(self._expressions) if e is expression)
        arguments = self._catalog, _snapshot(brief), which, number
        outcomes = persisted(tasks.attempts(_arguments_of, self._parts, *arguments))
        with silenced():  # the survey gives the warnings
            found = tasks.settled(
                dask.compute(*map(delayed(_without_values), outcomes))
            )
        x = Vector([delayed(_values_of)(outcome) for outcome in outcomes])
        if not x.size:
            return None
        is_series, (args, options) = next(each for each in found if each[1])
        try:
            if question.summary is None:
                transform = expression.names[question.key]
                return transforms.state_of(transform, x, *args, **options)
            of_pandas = is_series and question.owner is not None
            return transforms.summary_of(
                question.summary, x, of_pandas, *args, **options
            )
        except transforms.Unlearnable:
            raise _cannot_learn(expression) from None
        except (TypeError, ValueError) as error:
            raise PanelDataError(
                f"{expression.text} cannot be computed: {error}"
            ) from error


def _snapshot(brief: Brief) -> Delayed:
    """Return the brief as it is now. Tasks in this process must not write to it."""
    return tasks.shared(replace(brief, learnt=copy.deepcopy(brief.learnt)))
