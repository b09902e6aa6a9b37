import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

import grouppanel as gp
from grouppanel.inference.restrictions import Reader
from tests.common import GROUPED, fit

NAMES = ["Intercept", "x1", "x10", "x1:x10", "C(a)[T.b c]", "lag(x1, 2)", "my x"]


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("x1 = -1", [{1: 1}], [-1]),
        ("x10 == 1e-3", [{2: 1}], [0.001]),
        ("x1:x10", [{3: 1}], [0]),
        ("x10#x1", [{3: 1}], [0]),
        ("x1 = x10 = 0", [{1: 1}, {2: 1}], [0, 0]),
        ("2*x1 - x10/4 + 1 = 3*(x1 - 1)", [{1: -1, 2: -0.25}], [-4]),
        ("x1, x10 = 2; _cons", [{1: 1}, {2: 1}, {0: 1}], [0, 2, 0]),
        ("x1 x10", [{1: 1}, {2: 1}], [0, 0]),
        ("(x1 = x10) (_b[x1] = .5)", [{1: 1, 2: -1}, {1: 1}], [0, 0.5]),
        ("(x1 = 0), (x10 = 2)", [{1: 1}, {2: 1}], [0, 2]),
        ("C(a)[T.b c] = lag(x1,2)", [{4: 1, 5: -1}], [0]),
        ("`my x` + my x = log(1)", [{6: 2}], [0]),
        (["x1", "x10 = 1"], [{1: 1}, {2: 1}], [0, 1]),
        ({"my x": -2}, [{6: 1}], [-2]),
        (([0, 1, 0, 0, 0, 0, 0], 3), [{1: 1}], [3]),
    ],
)
def test_what_people_type(text, rows, values):
    found = Reader(NAMES).restrictions(text)
    expected = [[row.get(j, 0) for j in range(len(NAMES))] for row in rows]
    np.testing.assert_allclose(found.matrix, expected)
    np.testing.assert_allclose(found.values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x11 = 0", "no coefficient 'x11'.*Did you mean"),
        ("x1 * x10 = 0", "nlcom"),
        ("x1 = x1", "restricts no coefficient"),
        ("x1 > 0", "cannot be read"),
        ("", "empty"),
        (np.eye(2), "7 columns"),
    ],
)
def test_unreadable_hypotheses(text, message):
    with pytest.raises(gp.PanelDataError, match=message):
        Reader(NAMES).restrictions(text)


AWKWARD = [
    *("f[T.food and drink]", "f[T.R & D]", "f[T.a, b; c]", "f[T.x = 1]", "f[T.a:b]"),
    *("f[T.a b]", "f[T.ab]", "f[T.1-2]", "f[T.1 - 2]", "C(f)[T.(0, 5]]", "R and D"),
    *("log(`my x`)", "my x:a", "I(a ** 2)", "exp", "a", "b", "ab"),
]


@pytest.mark.parametrize("place", range(len(AWKWARD)), ids=AWKWARD)
def test_a_name_may_hold_a_hypothesis_own_words(place):
    reader, term, unit = Reader(AWKWARD), AWKWARD[place], np.eye(len(AWKWARD))
    for given_as in (f"{term} = 2", f"`{term}` = 2", f"_b[{term}] == 2", {term: 2}):
        found = reader.restrictions(given_as)
        assert found.matrix.tolist() == [unit[place].tolist()] and found.values == 2
    found = reader.restrictions(f"b = 1 and {term} = 0 & exp = 3")
    np.testing.assert_array_equal(found.matrix, unit[[-2, place, -4]])
    values, _ = reader.combinations({"e": f"exp(2 * {term})"}, unit[place])
    assert values.item() == pytest.approx(np.exp(2))


@pytest.mark.parametrize(
    ("text", "terms"),
    [("a b", ["a", "b"]), ("I(a^2)", ["I(a ** 2)"]), ("a:`my x`", ["my x:a"])],
)
def test_other_spellings_of_a_name(text, terms):
    matrix = Reader(AWKWARD).restrictions(text).matrix
    assert [AWKWARD[j] for j in matrix.argmax(axis=1)] == terms


def test_a_spelling_that_fits_two_names_is_refused():
    with pytest.raises(gp.PanelDataError, match="no coefficient"):
        Reader(AWKWARD).restrictions("f[T.1 -2]")


PIECES = [*NAMES, *"=+-*/^(),. `[]:01", "exp(", "1e", "_b["]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_string_gives_restrictions_or_our_error(text):
    with contextlib.suppress(gp.PanelDataError):
        assert np.isfinite(Reader(NAMES).restrictions(text).matrix).all()


def test_tests_agree_with_the_algebra(reference):
    b, cov = reference.params.to_numpy(), reference.cov_params().to_numpy()
    single = reference.t_test("x")
    assert isinstance(single, ContrastResults)
    assert single.tvalue.item() == pytest.approx(reference.tvalues["x"])
    matrix, values = np.array([[0, 1, -1], [1, 0, 0]]), np.array([0.5, 1.5])
    gap = matrix @ b - values
    statistic = gap @ np.linalg.solve(matrix @ cov @ matrix.T, gap)
    text = "x = d + 0.5, Intercept = 1.5"
    assert reference.wald_test(text).statistic == pytest.approx(statistic)
    assert reference.wald_test(text).pvalue == pytest.approx(
        stats.chi2.sf(statistic, 2)
    )
    assert reference.f_test(text).fvalue == pytest.approx(statistic / 2, rel=0.05)
    one = reference.f_test("x = 1")
    assert one.pvalue == pytest.approx(float(reference.t_test("x = 1").pvalue))
    assert "x = 1" in str(reference.t_test("x = 1, d"))


def test_redundant_restrictions_count_once(reference):
    assert reference.f_test("x = 0, d = 0, x = d").df_num == 2
    with pytest.raises(gp.PanelDataError, match="contradicts"):
        reference.f_test("x = 0, x = 1")


def test_nlcom_is_the_delta_method(reference):
    _, x, d = reference.params
    gradient = np.array([0, 1 / (1 - d), x / (1 - d) ** 2])
    error = np.sqrt(gradient @ reference.cov_params().to_numpy() @ gradient)
    for given_as in ("x / (1 - d)", lambda b: b["x"] / (1 - b["d"])):
        found = reference.nlcom(given_as)
        assert found.params.item() == pytest.approx(x / (1 - d))
        assert found.bse.item() == pytest.approx(error)
    both = reference.nlcom({"square": "x^2", "growth": "exp(d) - 1"})
    np.testing.assert_allclose(both.bse, [2 * x, np.exp(d)] * reference.bse[1:])


@pytest.mark.parametrize("name", GROUPED)
def test_group_coefficients_can_be_tested(name, data):
    res = fit(name, data)
    found = res.t_test("x[1], Intercept[0], x[1] = x[0], d")
    np.testing.assert_allclose(found.effect[2], np.diff(res.group_params.x)[0])
    expected = [res.group_bse.x[1], res.group_bse.Intercept[0], res.bse["d"]]
    np.testing.assert_allclose(found.sd[[0, 1, 3]], expected, rtol=1e-6)


def test_bootstrap_resamples_units_whatever_the_workers(reference):
    found = reference.bootstrap(12, seed=3, n_jobs=1)
    assert found.params.equals(reference.params)
    assert found.draws.equals(reference.bootstrap(12, seed=3, n_jobs=2).draws)
    assert (found.conf_int()[0] < found.conf_int()[1]).all()


def test_bootstrap_agrees_with_clustered_least_squares(data):
    import statsmodels.formula.api as smf

    pooled = smf.ols("y ~ x + d", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.id}
    )
    found = fit("MixedCoefREML", data, "y ~ x + d + (0 | id)").bootstrap(300, n_jobs=1)
    np.testing.assert_allclose(found.bse, pooled.bse, rtol=0.15)


def test_resamples_that_lose_a_column_are_counted(data):
    data["rare"] = (data.id <= 2) * data.w
    res = fit("MixedCoefREML", data, "y ~ rare + (1 | id)")
    with pytest.warns(gp.PanelWarning, match=r"\d+ of 30 resamples"):
        assert len(res.bootstrap(30, n_jobs=1).draws) < 30
