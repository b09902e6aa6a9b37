"""What a formula from a saved file may do: arithmetic, and a fixed set of functions."""

import ast
import builtins

import numpy as np

from grouppanel._errors import PanelDataError

_NAMES = ast.Name | ast.Attribute | ast.Load
_CALLS = ast.Expression | ast.Call | ast.keyword
_OPERATIONS = ast.BinOp | ast.UnaryOp | ast.Compare
_OPERATORS = ast.operator | ast.unaryop | ast.cmpop
_LITERALS = ast.Constant | ast.List | ast.Tuple | ast.Dict
_SYNTAX = _NAMES | _CALLS | _OPERATIONS | _OPERATORS | _LITERALS
SAFE_ATTRIBUTES = frozenset(
    [name for name, value in vars(np).items() if isinstance(value, np.ufunc)]
    + """where clip round nan nan_to_num inf pi e isin between fillna isna isnull notna
    notnull astype mean median std min max dt year quarter month day dayofweek
    treatment sum helmert diff poly SAS custom abs digitize var quantile percentile
    average count size nunique nanmean nanmedian nanstd nanvar nanmin nanmax nansum
    nanquantile nanpercentile""".split()  # noqa: SIM905
)
_TYPES = ("int", "float", "bool", "str", "range", "list")
_SAFE_BUILTINS = (*_TYPES, "abs", "round", "min", "max", "sum", "len")


def _is_plain_type(node: ast.expr) -> bool:
    """Say whether this names a type without a time zone, which could be a path."""
    if isinstance(node, ast.Constant):
        return str(node.value).isalnum()
    return isinstance(node, ast.Name) and node.id in _TYPES


def screen(tree: ast.AST, text: str) -> None:
    """Raise unless the expression stays within what a file may ask for."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            allowed = node.attr in SAFE_ATTRIBUTES
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            name = node.func.id.strip("`")
            allowed = name in _SAFE_BUILTINS or not hasattr(builtins, name)
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "astype":
            arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
            allowed = all(map(_is_plain_type, arguments))
        else:
            allowed = isinstance(node, _SYNTAX)
        if not allowed:
            raise PanelDataError(
                f"The saved formula holds {text}, which is more than arithmetic and "
                "the usual transforms, so it is not run. If you know where the file "
                "came from, load it with gp.load(path, trust=True)."
            )
