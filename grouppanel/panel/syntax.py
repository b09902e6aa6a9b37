"""Read the Python inside a formula, where names may stand in backticks.

In the trees made here, a name that Python cannot spell keeps its backticks, so that
``ast.unparse`` gives text that can be read again.
"""

import ast
import keyword
import re
from collections.abc import Callable

from grouppanel._errors import PanelDataError
from grouppanel.panel import spellings

# Text in which symbols and brackets mean nothing.
QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]+`"""
_NOT_PYTHON = re.compile(rf"{QUOTED}|[\^#]")
_TESTS = ("isin", "between", "isna", "isnull", "notna", "notnull", "isnan")


def spelled(name: str) -> str:
    """Return a name as it is written inside a call."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _to_python(text: str, caret: str) -> tuple[str, dict[str, str]]:
    """Return valid Python, and the name in backticks behind each alias in it."""
    aliases: dict[str, str] = {}

    def replacement(found: re.Match[str]) -> str:
        if found[0] == "#":
            return "?"  # Python would drop the rest as a comment
        if found[0].startswith("`"):
            alias = f"_quoted{len(aliases)}_"
            aliases[alias] = found[0][1:-1]
            return f" {alias} "
        return caret if found[0] == "^" else found[0]

    return _NOT_PYTHON.sub(replacement, text).strip(), aliases


def parse(text: str, caret: str = "^") -> ast.expr:
    """Return the tree of an expression, reading ``^`` as the operator `caret`."""
    code, aliases = _to_python(text, caret)
    try:
        tree = ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "it is not Python")
        raise PanelDataError(
            f"{text} cannot be read: {reason}.{spellings.for_code(text)}"
        ) from None
    for node in ast.walk(tree) if aliases else ():
        if isinstance(node, ast.Name) and node.id in aliases:
            node.id = spelled(aliases[node.id])
    return tree


def parse_with_powers(text: str, is_boolean: Callable[[str], bool]) -> ast.expr:
    """Read ``^`` as a power, unless it joins only conditions: then it is "xor"."""
    tree = parse(text)
    carets = [
        node
        for node in (ast.walk(tree) if "^" in text else ())
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
    ]
    if all(_is_condition(node, is_boolean) for node in carets):
        return tree
    return parse(text, caret="**")


def _is_condition(node: ast.expr, is_boolean: Callable[[str], bool]) -> bool:
    match node:
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
            return _is_condition(left, is_boolean) and _is_condition(right, is_boolean)
        case ast.UnaryOp(ast.Invert(), inner) | ast.Call(
            ast.Name("lag" | "lead"), [inner, *_]
        ):
            return _is_condition(inner, is_boolean)
        case ast.Call(ast.Attribute(attr=method)):
            return method in _TESTS
        case ast.Name(name):
            return is_boolean(name.strip("`"))
    return isinstance(node, ast.Compare)


def tidy(text: str) -> str:
    """Return the text that names a term: the same however it was spaced."""
    tree = parse(text)
    backticked = _to_python(text, "^")[1].values()
    for node in ast.walk(tree) if backticked else ():
        if isinstance(node, ast.Name) and node.id in backticked:
            node.id = f"`{node.id}`"
    tidied = ast.unparse(tree)
    # Python drops the parentheses of x^(1 / 2), which a power needs.
    if "^" in text and ast.dump(parse(tidied, "**")) != ast.dump(parse(text, "**")):
        return text.strip()
    return tidied


def variables(text: str) -> set[str]:
    """Return all that may name a column in an expression."""
    nodes = list(ast.walk(parse(text)))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    found = set()
    for node in nodes:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                found.add(str(name))
            case ast.Name() | ast.Attribute() if node not in called:
                found.add(ast.unparse(node).strip("`"))
    return found


def refuse_bare_conditions(text: str) -> None:
    """Raise at ``n > 30 & d``, which Python reads as ``n > (30 & d)``, unlike R."""
    if "&" not in text and "|" not in text:
        return
    code = re.sub(QUOTED, "name", text)
    while True:
        innermost = re.search(r"[(\[{]([^()\[\]{}]*)[)\]}]", code)
        for part in (innermost[1] if innermost else code).split(","):
            if re.search("[&|]", part) and re.search(
                "[=!]=|(?<![<>])[<>](?![<>])", part
            ):
                raise PanelDataError(
                    f"In {text}, & and | are worked out before the comparison. Put "
                    "each condition in parentheses, as in I((x > 0) & (z > 0))."
                )
        if innermost is None:
            return
        code = f"{code[: innermost.start()]} name {code[innermost.end() :]}"
