"""Split the bars off a formula, and let formulaic parse the pieces."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from grouppanel._errors import PanelDataError
from grouppanel.panel.limits import MAX_FORMULA_TERMS

ENTITY_EFFECTS = "EntityEffects"
TIME_EFFECTS = "TimeEffects"
_BARS = ("|", "||")
_POWERS = ("**", "^")


class Factor(NamedTuple):
    """A column's name, or a Python expression."""

    text: str
    is_name: bool


class Term(NamedTuple):
    """A product of factors; with none, the intercept."""

    factors: tuple[Factor, ...]
    scale: float = 1.0


@dataclass(frozen=True)
class Bar:
    """``(terms | unit)``, or ``(terms || unit)`` when `diagonal`."""

    terms: tuple[Term, ...]
    unit: str
    diagonal: bool


@dataclass(frozen=True)
class PanelFormula:
    """A formula taken apart. `fixed` holds the terms outside the bars."""

    outcome: Factor
    fixed: tuple[Term, ...]
    bars: tuple[Bar, ...]
    entity_effects: bool
    time_effects: bool


class _Token(NamedTuple):
    text: str
    kind: str

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.text in symbols

    def source(self) -> str:
        if self.kind == "name" and self.text != ".":
            return f"`{self.text}`"
        return f"{{{self.text}}}" if self.kind == "python" else self.text


def parse_formula(
    formula: str, columns: Sequence[str] = (), *, one_unit: bool = True
) -> PanelFormula:
    """Parse ``y ~ terms + (terms | unit)``; ``.`` stands for the other `columns`."""
    tokens = _tokens(formula)
    tildes = [i for i, token in enumerate(tokens) if token.is_operator("~")]
    if len(tildes) != 1 or tildes[0] == 0:
        raise PanelDataError(
            f"The formula {formula!r} needs one outcome and one '~', as in "
            "'y ~ x + (1 | id)'."
        )
    outcome = _outcome(tokens[: tildes[0]], formula)
    outside, bars = _split_bars(tokens[tildes[0] + 1 :], formula)
    if not bars:
        raise PanelDataError(
            "The formula has no bar to say what varies across units. Add one that "
            f"names your unit column, as in '{formula.strip()} + (1 | id)'."
        )
    units = list(dict.fromkeys(bar.unit for bar in bars))
    if one_unit and len(units) > 1:
        raise PanelDataError(
            f"All bars must name the same unit, but these name {units}. For workers "
            "and firms use WorkerFirmGFE."
        )
    others = [name for name in columns if name not in (outcome.text, *units)]
    terms = _terms(outside, formula, others)
    entity, time = (Term((Factor(n, True),)) for n in (ENTITY_EFFECTS, TIME_EFFECTS))
    fixed = tuple(term for term in terms if term not in (entity, time))
    for term in (*fixed, *(term for bar in bars for term in bar.terms)):
        if misplaced := {*term.factors} & {*entity.factors, *time.factors}:
            raise PanelDataError(
                f"{min(misplaced).text} must be a term of its own, outside the bars."
            )
    return PanelFormula(outcome, fixed, tuple(bars), entity in terms, time in terms)


def parse_terms(text: str) -> tuple[Term, ...]:
    """Parse a list of terms, such as ``"z1 + lag(z2)"``; the intercept is implied."""
    tokens = _tokens(text)
    if tokens and tokens[0].is_operator("~"):
        tokens = tokens[1:]
    if any(token.is_operator("~", *_BARS) for token in tokens):
        raise PanelDataError(f"{text!r} must list terms only, as in 'z1 + lag(z2)'.")
    return _terms(tokens, text)


def _unreadable(formula: str, error: BaseException) -> PanelDataError:
    reason = str(error).partition("\n")[0] or type(error).__name__
    return PanelDataError(f"The formula {formula!r} cannot be read: {reason}")


def _tokens(formula: str) -> list[_Token]:
    if not isinstance(formula, str):
        raise PanelDataError(
            "The formula must be text, such as 'y ~ x + (1 | id)', not a "
            f"{type(formula).__name__}. It comes first, before the data."
        )
    try:
        found = [_Token(t.token, t.kind.value) for t in tokenize(formula)]
    except Exception as error:
        raise _unreadable(formula, error) from None
    tokens = []
    for token in found:
        # The tokenizer joins adjacent operators, as in "y ~ -1".
        if token.kind == "operator":
            pieces = filter(None, re.split(r"(~|\|\|?)", token.text))
            tokens += [_Token(piece, "operator") for piece in pieces]
        else:
            tokens.append(token)
    for base, power in pairwise(tokens):
        if power.is_operator(*_POWERS) and base.kind in ("name", "python"):
            raise PanelDataError(
                f"In a formula '{power.text}' crosses terms, so a power of "
                f"{base.text} is just {base.text}. For its square write "
                f"I({base.text}**2)."
            )
    return tokens


def _outcome(tokens: list[_Token], formula: str) -> Factor:
    if len(tokens) == 1 and tokens[0].kind == "name":
        return Factor(tokens[0].text, is_name=True)
    terms = _terms([_Token("0", "value"), _Token("+", "operator"), *tokens], formula)
    plain = all(token.kind != "operator" for token in tokens)
    if not plain or len(terms) != 1 or len(terms[0].factors) != 1:
        raise PanelDataError(
            f"The left of '~' in {formula!r} must be one outcome. Put arithmetic "
            "inside I(), as in I(y1 - y2)."
        )
    return terms[0].factors[0]


def _split_bars(tokens: list[_Token], formula: str) -> tuple[list[_Token], list[Bar]]:
    """Return the tokens outside the bars, and the bars."""
    outside: list[_Token] = []
    bars = []
    position = 0
    while position < len(tokens):
        end = _closing(tokens, position)
        piece = tokens[position : end + 1]
        position = end + 1
        if not any(token.is_operator(*_BARS) for token in piece):
            outside += piece
            continue
        added = not outside or outside[-1].is_operator("+")
        ends = position == len(tokens) or tokens[position].is_operator("+", "-")
        if len(piece) == 1 or not (added and ends):
            raise PanelDataError(
                f"In {formula!r} each bar must stand in its own parentheses and be "
                "added with '+', as in 'y ~ x + (1 + x | id)'."
            )
        bars.append(_bar(piece[1:-1], formula))
        if outside:
            outside.pop()
        elif position < len(tokens) and tokens[position].is_operator("+"):
            position += 1
    return outside, bars


def _closing(tokens: list[_Token], start: int) -> int:
    """Return where the parenthesis at `start` closes; `start` for any other token."""
    depth = 0
    for position in range(start, len(tokens)):
        if tokens[position].kind == "context":
            depth += 1 if tokens[position].text in "([" else -1
        if depth <= 0:
            return position
    raise PanelDataError("The formula opens a parenthesis that it does not close.")


def _bar(tokens: list[_Token], formula: str) -> Bar:
    marks = [i for i, token in enumerate(tokens) if token.is_operator(*_BARS)]
    if marks != [len(tokens) - 2] or marks == [0] or tokens[-1].kind != "name":
        raise PanelDataError(
            f"In {formula!r} a bar must have terms on its left and one column name on "
            "its right, as in (1 + x | id). To nest or cross units, make one column "
            "that names each combination."
        )
    terms = _terms(tokens[:-2], formula)
    return Bar(terms, tokens[-1].text, diagonal=tokens[-2].text == "||")


def _terms(
    tokens: list[_Token], formula: str, columns: Sequence[str] = ()
) -> tuple[Term, ...]:
    text = " ".join(token.source() for token in tokens) or "1"
    context = {"__formulaic_variables_available__": list(columns)}
    try:
        if any(token.is_operator("*", ":", "/", *_POWERS) for token in tokens):
            tree = DefaultFormulaParser().get_ast(text, context=dict(context))
            if _most_terms(tree, len(columns)) > MAX_FORMULA_TERMS:
                raise ValueError(f"it expands to over {MAX_FORMULA_TERMS:,} terms.")
        return tuple(_term(term) for term in Formula(text, _context=context))
    except Exception as error:
        raise _unreadable(formula, error) from None


def _term(term: Any) -> Term:
    factors, scale = [], 1.0
    for factor in term.factors:
        if factor.eval_method.value == "literal":
            scale *= float(factor.expr)
        else:
            factors.append(Factor(factor.expr, factor.eval_method.value == "lookup"))
    return Term(tuple(factors), scale)


def _most_terms(node: Any, n_columns: int) -> float:
    """Bound the terms that formulaic would expand, before it tries."""
    total = 0.0
    while getattr(node, "args", None) and node.operator.symbol in "+-":
        # A loop, as a long sum is a deep tree.
        total += sum(_most_terms(arg, n_columns) for arg in node.args[1:])
        node = node.args[0]
    if not hasattr(node, "args"):
        return total + 1
    if len(node.args) != 2:
        return total + max(n_columns, 1)
    left, right = (_most_terms(arg, n_columns) for arg in node.args)
    if node.operator.symbol in _POWERS:
        return total + max(left, 2) ** min(float(node.args[1].token), 20)
    return total + left * right + (0 if node.operator.symbol == ":" else left + right)
