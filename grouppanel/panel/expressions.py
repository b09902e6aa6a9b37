"""Compile one factor of a formula into its inputs and a row-by-row calculation.

An input is a column, or a call that looks along the unit: ``lag``, ``lead``,
``diff`` or ``unit_mean``; or across the units: ``period_mean``. Inputs are computed on
the whole frame; the calculation then runs on the rows that are kept, or on new ones.
"""

import ast
import builtins
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, suggestion, warn
from grouppanel.panel import functions, spellings, syntax
from grouppanel.panel.formula import Factor
from grouppanel.panel.frames import Frame
from grouppanel.panel.screening import screen
from grouppanel.panel.summaries import watched

MEANS = ("unit_mean", "period_mean")
PANEL_FUNCTIONS = ("lag", "lead", "diff", *MEANS)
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
    """A factor, or the argument of a panel function.

    `tree` is None when it is just its one input.
    """

    text: str
    inputs: dict[str, Input]
    tree: ast.Expression | None = None
    names: dict[str, Any] = field(default_factory=dict)
    handles_missing: bool = False
    is_argument: bool = False
    is_legacy: bool = False

    @property
    def columns(self) -> list[str]:
        """The frame's columns that it reads, also through a panel function."""
        return [
            name
            for source in self.inputs.values()
            for name in (source.argument.columns if source.argument else [source.name])
        ]

    @property
    def compares(self) -> bool:
        """Whether the calculation holds a comparison, and so may have steps."""
        nodes = ast.walk(self.tree) if self.tree else ()
        return any(isinstance(node, ast.Compare) for node in nodes)

    @property
    def ranks(self) -> bool:
        """Whether the calculation asks which of two values is the greater."""
        nodes = ast.walk(self.tree) if self.tree else ()
        return any(isinstance(n, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for n in nodes)


class Namespace:
    """What a formula's names mean: a frame's columns first, then the caller's scope.

    A vector in the scope can act as a column. `read` keeps the columns that were
    used, and `borrowed` the other values. With `is_legacy`, operators and functions
    mean what they did in release 0.1.
    """

    def __init__(
        self, frame: Frame, scope: Mapping[str, Any], is_legacy: bool = False
    ) -> None:
        self.frame, self.scope, self.is_legacy = frame, scope, is_legacy
        self.functions = functions.AS_RELEASED if is_legacy else functions.FUNCTIONS
        self._names_column: dict[str, bool] = {}
        self.read: dict[str, pd.Series] = {}
        self.borrowed: dict[str, Any] = {}

    def is_column(self, name: str) -> bool:
        """Say whether the name stands for one value a row."""
        value = self.scope.get(name)
        is_vector = isinstance(value, pd.Series) or (
            isinstance(value, np.ndarray | list | pd.Categorical | pd.Index)
            and len(value if np.ndim(value) == 1 else ()) == len(self.frame)
        )
        return name in self.frame or (is_vector and self.frame.is_whole)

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

    def is_boolean(self, name: str) -> bool:
        """Say whether the name stands for a column of True and False."""
        return self.is_column(name) and self.column(name).dtype.kind == "b"

    def claim(self, text: str, *, as_column: bool) -> None:
        """Refuse a text that names both a column and a calculation."""
        if self._names_column.setdefault(text, as_column) != as_column:
            raise PanelDataError(
                f"The formula uses both the column `{text}` and the term {text}, which "
                "would share a name. Rename the column."
            )

    def unknown(self, name: str) -> PanelDataError:
        """Return the error for a name that means nothing here."""
        ours = spellings.from_stata(name)
        if ours is None or not self.is_column(name.rpartition(".")[2]):
            error = self.frame.unknown(name)
            return PanelDataError(f"{error}{spellings.for_constant(name)}")
        return PanelDataError(
            f"There is no column {name!r} in the data. For Stata's {name} write {ours}."
        )


def compile_factor(factor: Factor, namespace: Namespace, trusted: bool) -> Expression:
    """Return a factor's inputs and calculation, screened first unless `trusted`."""
    text = factor.text
    if factor.is_name and namespace.is_column(text):
        namespace.claim(text, as_column=True)
        return Expression(text, {"_0": Input(text)})
    if factor.is_name and not _is_attribute(text):
        raise namespace.unknown(text)
    namespace.claim(text, as_column=False)
    if namespace.is_legacy:
        tree = syntax.parse(text)
    else:
        tree = syntax.parse_with_powers(text, namespace.is_boolean)
    if "." in text:
        tree = _DottedColumns(namespace).visit(tree)
    if not trusted:
        screen(tree, text)
    return _Rewriter(namespace).expression(tree, text)


def _is_attribute(text: str) -> bool:
    """Say whether Python can read a name as an attribute, such as ``date.dt.year``."""
    return "." in text and all(part == syntax.spelled(part) for part in text.split("."))


class _DottedColumns(ast.NodeTransformer):
    """Reads R's ``pop.size`` as one name, where a column has it."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node.func)  # x.mean() stays a method beside a column x.mean
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        namespace, name = self.namespace, ast.unparse(node)
        if name in namespace.frame:
            return ast.Name(syntax.spelled(name), ast.Load())
        if _is_attribute(name) and not self._exists(name):
            raise namespace.unknown(name)
        return self.generic_visit(node)

    def _exists(self, name: str) -> bool:
        """Say whether the name may be an attribute, and not just Stata's ``L.x``."""
        namespace, parts = self.namespace, name.split(".")
        if not (spellings.from_stata(name) and namespace.is_column(parts[-1])):
            return True
        owner, attribute = parts[:2]
        if namespace.is_column(owner):
            return hasattr(pd.Series, attribute)
        return hasattr(namespace.scope.get(owner), attribute)


class _Rewriter(ast.NodeTransformer):
    """Replaces inputs by placeholders, and collects the other names."""

    def __init__(self, namespace: Namespace, is_argument: bool = False) -> None:
        self.namespace, self.is_argument = namespace, is_argument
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
        handles_missing = bool(words & _HANDLES_MISSING)
        body = watched(body, self.inputs, self.local_names)
        if not self.namespace.is_legacy:
            body = _Conditions(self.names).visit(body)
        tree = ast.fix_missing_locations(ast.Expression(body))
        return Expression(
            text,
            self.inputs,
            tree,
            self.names,
            handles_missing,
            self.is_argument,
            self.namespace.is_legacy,
        )

    def _placeholder(self, source: Input) -> ast.Name:
        self.namespace.claim(source.name, as_column=source.function is None)
        key = f"_input{len(self.inputs)}"
        self.inputs[key] = source
        return ast.Name(key, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id.strip("`")
        if node.id in self.local_names:
            return node
        if self.namespace.is_column(name):
            return self._placeholder(Input(name))
        if name in self.namespace.scope:
            self.names[node.id] = self.namespace.borrow(name)
        elif name in self.namespace.functions:
            self.names[node.id] = self.namespace.functions[name]
        elif name in functions.CONSTANTS:
            return ast.Constant(functions.CONSTANTS[name])
        elif name not in ("int", "float", "bool", "str"):
            raise self.namespace.unknown(name)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            self._check_method(node)
            return self.generic_visit(node)
        name = node.func.id.strip("`")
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
        self._check_arguments(self.names[key], node)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        node.func = ast.Name(key, ast.Load())
        return node

    def _function(self, name: str) -> Any:
        if name not in ("C", "I") and callable(self.namespace.scope.get(name)):
            return self.namespace.borrow(name)
        if name in self.namespace.functions:
            return self.namespace.functions[name]
        if callable(getattr(builtins, name, None)):
            return getattr(builtins, name)
        known = [*self.namespace.functions, *PANEL_FUNCTIONS]
        raise PanelDataError(
            f"The formula calls {name}(), which is not defined."
            f"{spellings.for_function(name) or suggestion(name, known)}"
        )

    def _check_method(self, node: ast.Call) -> None:
        match node.func:
            case ast.Attribute(ast.Name(owner), "shift" | "diff" | "pct_change"):
                if self.namespace.is_column(owner.strip("`")):
                    warn(
                        f"{ast.unparse(node)} runs across units and gaps. Write "
                        f"lag({owner}) or diff({owner})."
                    )
            case ast.Attribute(ast.Name(owner), method):
                if self.namespace.scope.get(owner, np if owner == "np" else None) is np:
                    self._check_arguments(vars(np).get(method), node)

    def _check_arguments(self, function: Any, node: ast.Call) -> None:
        """Refuse ``log(x, z)``, where NumPy takes z as the place for the result."""
        if not isinstance(function, np.ufunc) or self.namespace.is_legacy:
            return
        options = {keyword.arg for keyword in node.keywords}
        if len(node.args) > function.nin or "base" in options:
            advice = " For another base write log10(x), log2(x) or I(log(x) / log(b))."
            raise PanelDataError(
                f"In {ast.unparse(node)}, {function.__name__} takes {function.nin} "
                f"argument(s).{advice if function is np.log else ''}"
            )

    def _panel_call(self, node: ast.Call, function: str) -> Input:
        text = ast.unparse(node)
        named = [k.value for k in node.keywords if k.arg in ("k", "periods", "offset")]
        options = [*node.args[1:], *named]
        allowed = 0 if function in MEANS else 1
        if not node.args or len(options) > allowed or len(named) < len(node.keywords):
            usage = f"{function}(x)" + (f" or {function}(x, 2)" if allowed else "")
            raise PanelDataError(f"{text} cannot be read. Write {usage}.")
        periods = self._whole_number(options[0], text) if options else 1
        inner = _Rewriter(self.namespace, is_argument=True)
        argument = inner.expression(node.args[0], ast.unparse(node.args[0]))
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


class _Conditions(ast.NodeTransformer):
    """Makes conditions count as 0 and 1 under + and -, and 0 and 1 as such under ~."""

    def __init__(self, names: dict[str, Any]) -> None:
        self.names = names

    def _through(self, function: Callable[[Any], Any], node: ast.expr) -> ast.expr:
        key = f"_{function.__name__}"
        self.names[key] = function
        return ast.Call(ast.Name(key, ast.Load()), [node], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):  # one number makes both numbers
            node.right = self._through(functions.as_number, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return self._through(functions.negation, node.operand)
        if isinstance(node.op, ast.USub):
            node.operand = self._through(functions.as_number, node.operand)
        return node
