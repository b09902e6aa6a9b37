"""Take a formula apart: the outcome, the terms outside the bars, and the bars."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from grouppanel._errors import PanelDataError
from grouppanel.panel import syntax
from grouppanel.panel.expansion import Expansion, Factor, Term
from grouppanel.panel.tokens import UNCLOSED, Token, require_text, tokenize

ENTITY_EFFECTS = "EntityEffects"
TIME_EFFECTS = "TimeEffects"
_BARS = ("|", "||")


@dataclass(frozen=True)
class Bar:
    """``(terms | unit)``, or ``(terms || unit)`` when `diagonal`."""

    terms: tuple[Term, ...]
    unit: str
    diagonal: bool


@dataclass(frozen=True)
class PanelFormula:
    """A formula taken apart. `fixed` holds the terms outside the bars.

    `ratios` and `excluded` are what `Expansion` left to be checked against the data.
    Every reading of one formula shares it, so nothing may change them.
    """

    outcome: Factor
    fixed: tuple[Term, ...]
    bars: tuple[Bar, ...]
    entity_effects: bool
    time_effects: bool
    ratios: dict[str, set[Factor]]
    excluded: set[Factor]


def parse_formula(
    formula: str,
    columns: Sequence[str] = (),
    *,
    one_unit: bool = True,
    is_legacy: bool = False,
) -> PanelFormula:
    """Parse ``y ~ terms + (terms | unit)``; ``.`` stands for the other `columns`.

    With `is_legacy` the formula means what it did in release 0.1.
    """
    require_text(formula)
    dotted = tuple(columns) if "." in formula else ()
    return _parse(formula, dotted, one_unit, is_legacy)


@lru_cache(maxsize=128)
def _parse(
    formula: str, columns: Sequence[str], one_unit: bool, is_legacy: bool
) -> PanelFormula:
    tokens, expansion = tokenize(formula), Expansion(formula, is_legacy)
    tildes = [i for i, token in enumerate(tokens) if token.is_symbol("~")]
    if len(tildes) != 1 or tildes[0] == 0:
        raise PanelDataError(
            f"The formula {formula!r} needs one outcome and one '~', as in "
            "'y ~ x + (1 | id)'."
        )
    outcome = expansion.factor(_outcome(tokens[: tildes[0]], formula))
    outside, inside = _split_bars(tokens[tildes[0] + 1 :], formula)
    bars = tuple(_bar(piece, expansion, formula) for piece in inside)
    if not bars:
        raise PanelDataError(
            "The formula has no bar to say what varies across units. Add one that "
            f"names your unit column, as in '{formula.strip()} + (1 | id)'."
        )
    units = list(dict.fromkeys(bar.unit for bar in bars))
    if one_unit and len(units) > 1:
        raise PanelDataError(
            f"All bars must name the same unit, but these name {units}. Give the "
            f"other fixed effects, as in C({units[1]}). For workers and firms use "
            "WorkerFirmGFE."
        )
    used = {outcome.text, *units}
    if not (outcome.is_name or is_legacy):
        used |= syntax.variables(outcome.text)
    terms = expansion.terms(outside, [name for name in columns if name not in used])
    entity, time = (Term((Factor(n, True),)) for n in (ENTITY_EFFECTS, TIME_EFFECTS))
    fixed = tuple(term for term in terms if term not in (entity, time))
    for term in (*fixed, *(term for bar in bars for term in bar.terms)):
        if misplaced := {*term.factors} & {*entity.factors, *time.factors}:
            raise PanelDataError(
                f"{min(misplaced).text} must be a term of its own, outside the bars."
            )
    absorbed = entity in terms, time in terms
    return PanelFormula(
        outcome, fixed, bars, *absorbed, expansion.ratios, expansion.excluded
    )


def parse_terms(text: str, *, is_legacy: bool = False) -> tuple[Term, ...]:
    """Parse a list of terms, such as ``"z1 + lag(z2)"``; the intercept is implied."""
    tokens = tokenize(text)
    if tokens and tokens[0].is_symbol("~"):
        tokens = tokens[1:]
    if any(token.is_symbol("~", *_BARS) for token in tokens):
        raise PanelDataError(f"{text!r} must list terms only, as in 'z1 + lag(z2)'.")
    return Expansion(text, is_legacy).terms(tokens)


def _outcome(tokens: list[Token], formula: str) -> Token:
    while tokens[1:] and tokens[0].is_symbol("(") and tokens[-1].is_symbol(")"):
        tokens = tokens[1:-1]
    if len(tokens) != 1 or tokens[0].kind not in ("name", "code"):
        raise PanelDataError(
            f"The left of '~' in {formula!r} must be one outcome. Put arithmetic "
            "inside I(), as in I(y1 - y2)."
        )
    return tokens[0]


def _split_bars(
    tokens: list[Token], formula: str
) -> tuple[list[Token], list[list[Token]]]:
    """Return the tokens outside the bars, and those inside each."""
    outside: list[Token] = []
    bars = []
    position = 0
    while position < len(tokens):
        end = _closing(tokens, position)
        piece = tokens[position : end + 1]
        position = end + 1
        if not any(token.is_symbol(*_BARS) for token in piece):
            outside += piece
            continue
        added = not outside or outside[-1].is_symbol("+")
        ends = position == len(tokens) or tokens[position].is_symbol("+", "-")
        if len(piece) == 1 or not (added and ends):
            raise PanelDataError(
                f"In {formula!r} each bar must stand in its own parentheses and be "
                "added with '+', as in 'y ~ x + (1 + x | id)'. For fixed effects "
                "write 'y ~ x + EntityEffects + TimeEffects + (0 | id)'."
            )
        bars.append(piece[1:-1])
        if outside:
            outside.pop()
        elif position < len(tokens) and tokens[position].is_symbol("+"):
            position += 1
    return outside, bars


def _closing(tokens: list[Token], start: int) -> int:
    """Return where the parenthesis at `start` closes; `start` for any other token."""
    depth = 0
    for position in range(start, len(tokens)):
        token = tokens[position]
        depth += token.is_symbol("(", "[") - token.is_symbol(")", "]")
        if depth <= 0:
            return position
    raise PanelDataError(UNCLOSED)


def _bar(tokens: list[Token], expansion: Expansion, formula: str) -> Bar:
    marks = [i for i, token in enumerate(tokens) if token.is_symbol(*_BARS)]
    if marks != [len(tokens) - 2] or marks == [0] or tokens[-1].kind != "name":
        raise PanelDataError(
            f"In {formula!r} a bar must have terms on its left and one column name on "
            f"its right, as in (1 + x | id).{_for_two_units(tokens[marks[0] + 1 :])}"
        )
    terms = expansion.terms(tokens[:-2])
    return Bar(terms, tokens[-1].text, diagonal=tokens[-2].text == "||")


def _for_two_units(tokens: list[Token]) -> str:
    """Advise on lme4's ``(1 | a/b)`` and ``(1 | a:b)``."""
    if len(tokens) < 3 or not tokens[1].is_symbol("/", ":"):
        return ""
    names = [token.text for token in tokens if token.kind == "name"]
    combined = f"data['unit'] = data.groupby({names}).ngroup()"
    advice = f" Make one column that names each combination: {combined}."
    if tokens[1].is_symbol(":"):
        return advice
    return (
        f"{advice} Nested random effects are not fitted: give the outer level fixed "
        f"effects, as in C({tokens[0].text}) + (1 | unit)."
    )
