"""Keep the fitted value of each summary of a column, such as ``year.min()``.

Nothing in an expression's text says which parts are summaries: a user's function may
be one. So every part that could be is watched, and the fit shows which are.
"""

import ast
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

WATCH = "_watch"
# A short Series is a summary only from these: x[x > 0] is short too, but is by row.
_AGGREGATES = frozenset(
    """quantile mode describe value_counts agg aggregate mean median min max sum std var
    count size nunique first last""".split()  # noqa: SIM905
)


def watched(body: ast.expr, inputs: Collection[str], local: set[str]) -> ast.expr:
    """Return `body` with its possible summaries passed through `Summaries.watch`.

    `local` holds the names that the expression itself binds, as a lambda does.
    """
    _Watcher(inputs, local).generic_visit(body)  # the whole has one value a row
    return body


class _Watcher(ast.NodeTransformer):
    def __init__(self, inputs: Collection[str], local: set[str]) -> None:
        self.inputs, self.local, self.count = inputs, local, 0

    def visit(self, node: ast.AST) -> ast.AST:
        is_candidate = isinstance(node, ast.Call | ast.Attribute | ast.Subscript)
        is_candidate = is_candidate and self._stands_alone(node)
        method = getattr(getattr(node, "func", None), "attr", None)
        self.generic_visit(node)
        if not is_candidate:
            return node
        self.count += 1
        call: Any = ast.parse(
            f"{WATCH}({self.count}, {method in _AGGREGATES}, lambda: 0)", mode="eval"
        ).body
        call.args[-1].body = node
        return call

    def _stands_alone(self, node: ast.AST) -> bool:
        """Say whether it reads an input, and no name that is bound around it."""
        used, bound = set(), set()
        for part in ast.walk(node):
            if isinstance(part, ast.Name):
                used.add(part.id)
            elif isinstance(part, ast.arg):
                bound.add(part.arg)
            elif isinstance(part, ast.comprehension):
                bound |= {getattr(n, "id", "") for n in ast.walk(part.target)}
        return not used.isdisjoint(self.inputs) and used & self.local <= bound


class Summaries:
    """The summaries of one expression: found on `n_rows` rows, or `kept` from a fit."""

    def __init__(self, kept: dict[Any, Any] | None, n_rows: int) -> None:
        self._is_fitted, self._n_rows = kept is not None, n_rows
        self.kept = {} if kept is None else kept

    def watch(self, key: int, aggregates: bool, compute: Callable[[], Any]) -> Any:
        """Return the value of one part of the expression."""
        if key in self.kept:
            return self.kept[key]
        value = compute()
        if not self._is_fitted and self._is_summary(value, aggregates):
            self.kept[key] = value
        return value

    def _is_summary(self, value: Any, aggregates: bool) -> bool:
        if isinstance(value, pd.Series | pd.DataFrame):
            return aggregates and len(value) != self._n_rows
        if isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
            return self._n_rows not in value.shape
        if isinstance(value, list | tuple):
            return len(value) != self._n_rows and all(
                map(pd.api.types.is_scalar, value)
            )
        return bool(pd.api.types.is_scalar(value))
