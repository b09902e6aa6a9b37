"""Cut a formula into names, numbers, pieces of Python and symbols."""

import re
from typing import Literal, NamedTuple

from grouppanel._errors import PanelDataError
from grouppanel.panel import syntax

_NEXT = re.compile(
    r"`(?P<quoted>[^`]+)`|(?P<word>[\w.]+)|(?P<symbol>\*\*|\|\||%in%|\S)"
)
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_BRACKETS = re.compile(rf"{syntax.QUOTED}|(?P<opens>[(\[{{])|(?P<closes>[)\]}}])")
UNCLOSED = "The formula opens a parenthesis that it does not close."


class Token(NamedTuple):
    """One piece, which stands at ``formula[start:end]``."""

    kind: Literal["name", "number", "code", "symbol"]
    text: str
    start: int
    end: int

    def is_symbol(self, *symbols: str) -> bool:
        """Say whether it is one of these operators or brackets."""
        return self.kind == "symbol" and self.text in symbols


def require_text(formula: object) -> None:
    """Refuse a formula that is not text."""
    if not isinstance(formula, str):
        raise PanelDataError(
            "The formula must be text, such as 'y ~ x + (1 | id)', not a "
            f"{type(formula).__name__}. It comes first, before the data."
        )


def tokenize(formula: str) -> list[Token]:
    """Return the tokens. A call, or anything in braces, is one piece of code."""
    require_text(formula)
    tokens: list[Token] = []
    while found := _NEXT.search(formula, tokens[-1].end if tokens else 0):
        tokens.append(_token(found))
    return tokens


def _token(found: re.Match[str]) -> Token:
    formula, text, (start, end) = found.string, found[0], found.span()
    if found["quoted"]:
        return Token("name", found["quoted"], start, end)
    if text == "{":
        end = _closing(formula, start)
        return Token("code", formula[start + 1 : end - 1], start, end)
    if found["symbol"] or text == ".":
        return Token("symbol", text, start, end)
    if _NUMBER.fullmatch(text):
        return Token("number", text, start, end)
    while formula.startswith(("(", "["), end):
        end = _closing(formula, end)
    return Token(
        "name" if end == found.end() else "code", formula[start:end], start, end
    )


def _closing(formula: str, start: int) -> int:
    """Return the position after the bracket that closes the one at `start`."""
    depth = 0
    for found in _BRACKETS.finditer(formula, start):
        depth += bool(found["opens"]) - bool(found["closes"])
        if not depth:
            return found.end()
    raise PanelDataError(UNCLOSED)
