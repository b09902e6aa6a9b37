"""Nothing in a formula is ignored, or means something else, without a word."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from grouppanel.panel.build import build_design
from grouppanel.panel.encoder import Encoder
from grouppanel.panel.frames import Frame

RNG, N = np.random.default_rng(0), 48
DATA = pd.DataFrame(
    {
        "id": np.repeat(np.arange(8), 6),
        "t": np.tile(np.arange(2000, 2006), 8),
        **{name: RNG.normal(size=N) for name in ("y", "x", "z")},
        **{name: RNG.uniform(1, 2, N) for name in ("w", "v")},
        "n": RNG.integers(18, 60, N),
        "d": RNG.integers(2, size=N),
        "f": RNG.choice(["p", "q", "r"], N),
    }
)


def design(terms, data=DATA, **options):
    return build_design(f"y ~ {terms} + (1 | id)", data, time="t", **options)


def column(term, data=DATA, **options):
    return design(f"0 + {term}", data, **options).X[:, 0]


NAMES = ["x", "z", "w", "v", "y", "id"]
FUNCTIONS = ["log", "exp", "sqrt", "lag", "lead", "diff", "center", "unit_mean"]
NUMBERS = ["0", "1", "2", "3"]
OPERATORS = ["+", "-", "*", "/", ":", "^", "|"]
VALID = [
    "y ~ x * z - 1 + (1 + w | id)",
    "y ~ (x + z + w)^2 - x:z + (0 + v | id)",
    "log(w) ~ I(x^2 / 3 - z) + 2:v + (1 | id)",
    "y ~ lag(x, 2) + poly(z, 3):w + f / v + (1 | id)",
]
# The neighbours that docs/formulas.md lists as identities.
IDENTITIES = {"y ~ x * z - 1 + (1 + w | id)": ["y ~ x * z - 1 + (1 : w | id)"]}


def neighbours(formula):
    """Yield the formula with one name, number or operator changed."""
    for found in re.finditer(r"\w+|\S", formula):
        for kind in (NAMES, FUNCTIONS, NUMBERS, OPERATORS):
            for other in kind if found[0] in kind else ():
                if other != found[0]:
                    yield formula[: found.start()] + other + formula[found.end() :]


def contents(formula):
    """Return a design's numbers, whatever its columns' names and order."""
    found = build_design(formula, DATA, time="t")
    parts = found.y[:, None], found.X, found.Z
    return [sorted(map(tuple, part.T.round(10))) for part in parts], found.blocks


@pytest.mark.parametrize("formula", VALID)
def test_every_change_changes_the_design_or_is_told(formula):
    original, changed, same = contents(formula), 0, []
    for other in neighbours(formula):
        try:
            is_same = contents(other) == original
        except (gp.PanelDataError, gp.PanelWarning):
            continue
        same += [other] * is_same
        changed += not is_same
    assert same == IDENTITIES.get(formula, []) and changed >= 20


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("x + x", "x"),
        ("1 + x", "x"),
        ("1:x", "x"),
        ("x - 0", "x"),
        ("0 + x - 1", "0 + x"),
        ("0 + x + 1", "x"),
        ("x * (x + z)", "x * z"),
        ("x %in% f", "f / x"),
        ("lag(x, 0) + lag(z, -1)", "x + lead(z)"),
        ("0 + C(f, contr.sum)", "0 + f"),
        (". - id - t - w - v - n - d - f", "x + z"),
    ],
)
def test_the_documented_identities(terms, same):
    np.testing.assert_array_equal(design(terms).X, design(same).X)


x, z, w, n, d = (DATA[name] for name in "xzwnd")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(n^2)", n**2),
        ("I(2 * n^2 + 1)", 2 * n**2 + 1),
        ("I(-x^2)", -(x**2)),
        ("I(w^(1/2))", w**0.5),
        ("I(w^-1)", 1 / w),
        ("I((n^2)^0.5)", n),
        ("{log(n^3)}", 3 * np.log(n)),
        ("lag(n^2, 0)", n**2),
        ("I((x > 0) ^ (z > 0))", (x > 0) != (z > 0)),
        ("I((x > 0) + (z > 0))", 1 * (x > 0) + (z > 0)),
        ("I((x > 0) - (z > 0))", 1 * (x > 0) - (z > 0)),
        ("I(-(x > 0))", -1 * (x > 0)),
        ("I(~d)", 1 - d),
        ("I(~(x > 0) & d)", (x <= 0) * d),
        ("I((n & 1) == 1)", n % 2),
        ("I(d == TRUE)", d),
        ("scale(x, center=FALSE, scale=2)", x / 2),
        ("exp(`x`)", np.exp(x)),
        ("I((f == '^)#') + x)", x),
    ],
)
def test_code_means_what_it_says(term, expected):
    np.testing.assert_allclose(column(term), expected)


def test_a_caret_joins_boolean_columns_and_is_a_power_in_options():
    flags = DATA.assign(a=x > 0, b=z > 0)
    np.testing.assert_array_equal(column("I(a ^ b)", flags), flags.a != flags.b)
    np.testing.assert_allclose(design("x", offset="n^2").offset, n**2)
    assert design("I(n^2)").x_names[1] == "I(n ^ 2)"


@pytest.mark.parametrize(
    "name", ["yield", "None", "e", "1st", "a (b", "it's", "a^b#", "µ", "pop.size"]
)
def test_backticks_work_inside_calls(name):
    data = DATA.assign(**{name: w})
    found = column(f"exp(lag(`{name}`, 0) + `{name}`)", data)
    np.testing.assert_allclose(found, np.exp(2 * w))


def test_names_that_differ_in_punctuation_or_hold_dots():
    data = DATA.assign(**{"a-b": x, "a b": z, "w.size": n})
    np.testing.assert_allclose(column("I(`a-b` / `a b`)", data), x / z)
    np.testing.assert_allclose(column("I(w.size / w.size.max())", data), n / n.max())


def test_the_dot_leaves_out_what_the_outcome_is_made_of():
    data = DATA[["id", "w", "v", "x"]]
    found = build_design("log(w / v) ~ . + (1 | id)", data)
    assert found.x_names == ("Intercept", "x")


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("d * (t - 1980)", "I(t - 1980)"),
        ("d * (t - 1)", "I(t - 1)"),
        ("d * (t + 1)", "I(d * (t + 1))"),
        ("t + 1980", "I(x + 1980)"),
        (". - 1980", "has no effect"),
        (". - xx", "no column 'xx'"),
        ("x - z", "I(x - z)"),
        ("x + z - (z + w)", "has no effect"),
        ("gdp-pc", "`gdp-pc`"),
        ("log(gdp-pc)", "`gdp-pc`"),
        ("x + (0 + z)", "outside the parentheses"),
        ("z/100", "I(z/100)"),
        ("1/w", "I(1/w)"),
        ("2*x", "I(2*x)"),
        ("x * -z", "I(x * -z)"),
        ("x:0", "I()"),
        ("x:x", "I(x * x)"),
        ("x * x", "I(x * x)"),
        ("(x)^2", "I((x)**2)"),
        ("w^-1", "I(w**-1)"),
        ("(x + z)^3", "I((x + z)**3)"),
        ("x > 0", "inside I()"),
        ("(. | id)", "by name"),
        ("log(w, 2)", "log2(x)"),
        ("np.exp(x, z)", "takes 1 argument"),
        ("poly(x, 0)", "no column"),
        ("poly(x, 2, 3)", "one degree"),
        ("bs(x, df=0)", "at least the degree"),
        ("C(f, d)", "C(a):C(b)"),
        ("C(f, ref='q')", "contr.treatment('base')"),
        ("{x # z}", "cannot be read"),
        ("I(n > 30 & d)", "parentheses"),
        ("I(x > 0 and z > 0)", "(a > 0) & (b > 0)"),
        ("max(x, 0)", "np.maximum"),
        ("I(~n)", "x == 0"),
        ("log(yield)", "`yield`"),
        ("`lag(x)` + lag(x)", "Rename"),
        ("I(`lag(x)` - lag(x))", "Rename"),
        ("`log(w)` + (0 + log(w) | id)", "Rename"),
        ("`x:z` + (0 + x:z | id)", "Rename"),
        # R
        ("offset(log(n))", "offset="),
        ("cbind(n, d)", "trials"),
        ("as.factor(f)", "C(x)"),
        ("as.numeric(d)", "astype(float)"),
        ("relevel(f, ref='q')", "contr.treatment"),
        ("ifelse(x > 0, 1, 0)", "np.where"),
        ("I(is.na(x))", "isna()"),
        ("I(f %in% c('p'))", "isin"),
        ("I(!d)", "~"),
        ("I(x - mean(x))", "x.mean()"),
        ("sin(x)", "np.sin"),
        ("poly(x, 2, raw=T)", "True"),
        ("plm::lag(x)", "name alone"),
        ("lag(x, 1:2)", "lag(x) + lag(x, 2)"),
        ("(1 | f/id)", "C(f) + (1 | unit)"),
        ("(1 | f:id)", "groupby(['f', 'id'])"),
        ("x | id", "EntityEffects"),
        # Stata
        ("L.x", "write lag(x)"),
        ("log(F2.w)", "write lead(w, 2)"),
        ("L.D2.x", "write lag(diff(diff(x)))"),
        ("S4.x", "write diff(x, 4)"),
        ("d.x", "write diff(x)"),
        ("i.t", "write C(t)"),
        ("ib2001.t", "C(t, contr.treatment(2001))"),
        ("1.d", "I(d == 1)"),
        ("c.x##c.z", "a * b"),
        ("L(1/2).x", "lag(x) + lag(x, 2)"),
    ],
)
def test_a_refusal_shows_the_remedy(terms, remedy):
    data = DATA.assign(**dict.fromkeys(["gdp-pc", "lag(x)", "log(w)", "x:z"], n))
    with pytest.raises(gp.PanelDataError, match=re.escape(remedy)):
        design(terms, data, scope={"i": 3})


def test_nesting_one_number_in_another_warns():
    with pytest.warns(gp.PanelWarning, match=re.escape("I(x / w)")):
        assert design("x / w").x_names == ("Intercept", "x", "x:w")


def test_a_shift_across_units_warns():
    with pytest.warns(gp.PanelWarning, match=re.escape("Write lag(x)")):
        design("I(x.shift().fillna(0))")


def test_rows_of_another_frame_must_line_up():
    shuffled = DATA.sample(frac=1, random_state=0)
    with pytest.raises(gp.PanelDataError, match="frame df"):
        design("I(x * df.z)", shuffled, scope={"df": shuffled})
    found = column("I(x - df.x.mean())", shuffled, scope={"df": shuffled})
    np.testing.assert_allclose(found, x - x.mean())


@pytest.mark.parametrize(
    ("terms", "fitted"),
    [
        ("I(n^2)", n ^ 2),
        ("exp10(w)", w**10),
        ("I((x > 0) + (z > 0))", (x > 0) | (z > 0)),
        ("(n - 1980)^2 - pc", n),
    ],
)
def test_a_formula_saved_by_the_first_release_keeps_its_meaning(terms, fitted):
    new = design("0 + n + I(n^2) + exp10(w) + I((x > 0) + (z > 0))")
    term = {"I(n^2)": "I(n ^ 2)", "(n - 1980)^2 - pc": "n"}.get(terms, terms)
    formula = f"y ~ 0 + {terms} + (1 | id)"
    request = replace(new.source.request, formula=formula, is_legacy=True)
    source = replace(new.source, request=request)
    old = replace(new.select([new.x_names.index(term)], [0]), source=source)
    rows, _ = Encoder(old).encode(Frame(DATA))
    np.testing.assert_allclose(rows.X[:, 0], fitted)
