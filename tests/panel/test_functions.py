"""Each function that a formula offers, against a calculation of its own."""

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline

from grouppanel.panel.functions import FUNCTIONS
from tests.panel.test_meaning import DATA, design

w = DATA.w.to_numpy()
level = DATA.f.map({"p": 0, "q": 1, "r": 2}).to_numpy(int)
KNOTS = [w.min(), 1.3, 1.6, w.max()]
NATURAL = CubicSpline(KNOTS, np.eye(4), bc_type="natural")(w)
POWERS, SIGNS = np.linalg.qr(np.vander(w, 3, increasing=True))
NUMBERS = {
    "I(w)": w,
    "log(w)": np.log(w),
    "ln(w)": np.log(w),
    "log2(w)": np.log(w) / np.log(2),
    "log10(w)": np.log(w) / np.log(10),
    "log1p(w)": np.log(1 + w),
    "exp(w)": np.e**w,
    "exp2(w)": 2**w,
    "exp10(w)": 10**w,
    "sqrt(w)": w**0.5,
    "abs(-w)": w,
    "asinh(w)": np.log(w + np.hypot(w, 1)),
    "arcsinh(w)": np.log(w + np.hypot(w, 1)),
    "np.maximum(w, 1.5)": w.clip(1.5),
    "center(w)": w - w.mean(),
    "scale(w)": (w - w.mean()) / w.std(ddof=1),
    "standardize(w)": (w - w.mean()) / w.std(),
    "poly(w, 2)": (POWERS * np.sign(np.diag(SIGNS)))[:, 1:],
    "poly(w, 2, raw=TRUE)": np.column_stack([w, w**2]),
    "bs(w, knots=[1.6, 1.3])": BSpline(np.pad(KNOTS, 3, "edge"), np.eye(6), 3)(w)[
        :, 1:
    ],
    "cr(w, knots=[1.3, 1.6])": NATURAL,
    "cs(w, knots=[1.3, 1.6])": NATURAL,
    "cc(w, knots=[1.3, 1.6])": CubicSpline(
        KNOTS, np.eye(3)[[0, 1, 2, 0]], bc_type="periodic"
    )(w),
}
CODINGS = {
    "Treatment('q')": [[1, 0], [0, 0], [0, 1]],
    "contr.SAS": [[1, 0], [0, 1], [0, 0]],
    "Sum": [[1, 0], [0, 1], [-1, -1]],
    "Helmert": [[-1, -1], [1, -1], [0, 2]],
    "Diff": np.array([[-2, -1], [1, -1], [1, 2]]) / 3,
    "Poly": np.array([[-1, 1], [0, -2], [1, 1]]) / np.sqrt([2, 6]),
}


@pytest.mark.parametrize("term", NUMBERS)
def test_numbers(term):
    expected = NUMBERS[term].reshape(len(w), -1)
    np.testing.assert_allclose(design(f"0 + {term}").X, expected, atol=1e-12)


@pytest.mark.parametrize("coding", CODINGS)
def test_codings(coding):
    expected = np.array(CODINGS[coding])[level]
    np.testing.assert_allclose(design(f"C(f, {coding})").X[:, 1:], expected, atol=1e-12)


def test_no_function_is_offered_untested():
    tested = {term.replace(".", "(").split("(")[0] for term in (*NUMBERS, *CODINGS)}
    assert set(FUNCTIONS) == tested | {"C"}
