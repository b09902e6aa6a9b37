"""Compile one factor of a formula into its inputs and a row-by-row calculation.

An input is a column, or a call that looks along the unit: ``lag``, ``lead``,
``diff`` or ``unit_mean``. Inputs are computed on the whole frame; the calculation
then runs on the rows that are kept, or on new ones.
"""

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from grouppanel._errors import PanelDataError, suggestion
from grouppanel.panel.formula import Factor
from grouppanel.panel.frames import Frame
from grouppanel.panel.screening import screen

PANEL_FUNCTIONS = ("lag", "lead", "diff", "unit_mean")
FUNCTIONS: dict[str, Any] = {
    **{
        name: TRANSFORMS[name]
        for name in TRANSFORMS
        if name not in ("lag", "Q", "hashed")
    },
    **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "arcsinh")},
    "asinh": np.arcsinh,
    "ln": np.log,
}
# An expression that uses one of these deals with missing values itself.
_HANDLES_MISSING = {
    "fillna",
    "isna",
    "isnull",
    "notna",
    "notnull",
    "isnan",
    "nan_to_num",
}
_LONGEST_SHIFT = 1_000_000


@dataclass(frozen=True)
class Input:
    """A column (`function` is None), or a panel function of an expression."""

    name: str
    function: str | None = None
    argument: "Expression | None" = None
    periods: int = 1


@dataclass(frozen=True)
class Expression:
    """A factor. `tree` is None when it is just its one input."""

    text: str
    inputs: dict[str, Input]
    tree: ast.Expression | None = None
    names: dict[str, Any] = field(default_factory=dict)
    handles_missing: bool = False

    @property
    def compares(self) -> bool:
        """Whether the calculation holds a comparison, and so may have steps."""
        nodes = ast.walk(self.tree) if self.tree else ()
        return any(isinstance(node, ast.Compare) for node in nodes)


class Namespace:
    """What a formula's names mean: a frame's columns first, then the caller's scope.

    A vector in the scope can act as a column. `read` keeps the columns that were
    used, and `borrowed` the other values.
    """

    def __init__(self, frame: Frame, scope: Mapping[str, Any]) -> None:
        self.frame, self.scope = frame, scope
        self.read: dict[str, pd.Series] = {}
        self.borrowed: dict[str, Any] = {}

    def is_column(self, name: str) -> bool:
        """Say whether the name stands for one value a row."""
        value = self.scope.get(name)
        is_vector = isinstance(value, pd.Series) or (
            isinstance(value, np.ndarray | list | pd.Categorical | pd.Index)
            and len(value if np.ndim(value) == 1 else ()) == len(self.frame)
        )
        return name in self.frame or is_vector

    def column(self, name: str) -> pd.Series:
        """Return a column in normal form."""
        if name not in self.read:
            if name not in self.frame and self.is_column(name):
                self.read[name] = self.frame.aligned(self.scope[name], name)
            else:
                self.read[name] = self.frame.column(name)
        return self.read[name]

    def borrow(self, name: str) -> Any:
        """Return a value of the scope."""
        return self.borrowed.setdefault(name, self.scope[name])


def compile_factor(factor: Factor, namespace: Namespace, trusted: bool) -> Expression:
    """Return a factor's inputs and calculation, screened first unless `trusted`."""
    text = factor.text
    if factor.is_name and namespace.is_column(text):
        return Expression(text, {"_0": Input(text)})
    if factor.is_name and "." not in text:
        raise namespace.frame.unknown(text)
    quoted: dict[str, str] = {}
    try:
        code = sanitize_variable_names(text, {}, quoted, template="_quoted_{}")
        tree = ast.parse(code, mode="eval")
    except (SyntaxError, ValueError, IndexError, RecursionError):
        raise namespace.frame.unknown(text) from None
    if not trusted:
        screen(tree, text)
    return _Rewriter(namespace, quoted).expression(tree.body, text)


class _Rewriter(ast.NodeTransformer):
    """Replaces inputs by placeholders, and collects the other names."""

    def __init__(self, namespace: Namespace, quoted: dict[str, str]) -> None:
        self.namespace, self.quoted = namespace, quoted
        self.inputs: dict[str, Input] = {}
        self.names: dict[str, Any] = {}
        self.local_names: set[str] = set()

    def expression(self, node: ast.expr, text: str) -> Expression:
        for part in ast.walk(node):
            if isinstance(part, ast.arg):
                self.local_names.add(part.arg)
            elif isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store):
                self.local_names.add(part.id)
        body = self.visit(node)
        if not self.inputs:
            raise PanelDataError(f"The term {text} uses no column of the data.")
        if isinstance(body, ast.Name):
            return Expression(text, self.inputs)
        words = {getattr(n, "attr", getattr(n, "id", None)) for n in ast.walk(body)}
        tree = ast.fix_missing_locations(ast.Expression(body))
        handles_missing = bool(words & _HANDLES_MISSING)
        return Expression(text, self.inputs, tree, self.names, handles_missing)

    def _text(self, node: ast.AST) -> str:
        text = ast.unparse(node)
        for alias in sorted(self.quoted, key=len, reverse=True):
            if alias != self.quoted[alias]:
                text = text.replace(alias, f"`{self.quoted[alias]}`")
        return text

    def _placeholder(self, source: Input) -> ast.Name:
        key = f"_input{len(self.inputs)}"
        self.inputs[key] = source
        return ast.Name(key, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self.quoted.get(node.id, node.id)
        if node.id in self.local_names:
            return node
        if self.namespace.is_column(name):
            return self._placeholder(Input(name))
        if name in self.namespace.scope:
            self.names[node.id] = self.namespace.borrow(name)
        elif name in FUNCTIONS:
            self.names[node.id] = FUNCTIONS[name]
        elif name not in ("int", "float", "bool", "str"):
            raise self.namespace.frame.unknown(name)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name in PANEL_FUNCTIONS:
            return self._placeholder(self._panel_call(node, name))
        if (
            name == "Q"
            and len(node.args) == 1
            and isinstance(node.args[0], ast.Constant)
        ):
            column = str(node.args[0].value)
            if not self.namespace.is_column(column):
                raise self.namespace.frame.unknown(column)
            return self._placeholder(Input(column))
        # A column may share a function's name, so the callee gets a name of its own.
        key = f"_{name}_{len(self.names)}"
        self.names[key] = self._function(name)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        node.func = ast.Name(key, ast.Load())
        return node

    def _function(self, name: str) -> Any:
        if name not in ("C", "I") and callable(self.namespace.scope.get(name)):
            return self.namespace.borrow(name)
        if name in FUNCTIONS:
            return FUNCTIONS[name]
        if callable(getattr(builtins, name, None)):
            return getattr(builtins, name)
        known = [*FUNCTIONS, *PANEL_FUNCTIONS]
        hint = " Write C(x) for categories." if name == "factor" else ""
        raise PanelDataError(
            f"The formula calls {name}(), which is not defined."
            f"{hint or suggestion(name, known)}"
        )

    def _panel_call(self, node: ast.Call, function: str) -> Input:
        text = self._text(node)
        named = [k.value for k in node.keywords if k.arg in ("k", "periods", "offset")]
        options = [*node.args[1:], *named]
        allowed = 0 if function == "unit_mean" else 1
        if not node.args or len(options) > allowed or len(named) < len(node.keywords):
            usage = (
                "unit_mean(x)" if not allowed else f"{function}(x) or {function}(x, 2)"
            )
            raise PanelDataError(f"{text} cannot be read. Write {usage}.")
        periods = self._whole_number(options[0], text) if options else 1
        inner = _Rewriter(self.namespace, self.quoted)
        argument = inner.expression(node.args[0], self._text(node.args[0]))
        return Input(text, function, argument, periods)

    def _whole_number(self, node: ast.expr, text: str) -> int:
        if isinstance(node, ast.Name) and node.id in self.namespace.scope:
            value = self.namespace.borrow(node.id)
        else:
            try:
                value = ast.literal_eval(node)
            except (ValueError, TypeError):
                value = None
        if not isinstance(value, int | np.integer) or abs(int(value)) > _LONGEST_SHIFT:
            raise PanelDataError(
                f"In {text} the number of periods must be one whole number. For "
                "several lags write lag(x) + lag(x, 2)."
            )
        return int(value)
