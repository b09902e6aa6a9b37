"""Kenward-Roger and Satterthwaite corrections, in time linear in the units.

Both ask how much Phi would move if the variance parameters were estimated again. With
Y the covariance of those estimates and the notation of ``derivatives.py``, the answer
is in the sum of ``Y_ab P_a (x) P_b``. It is kept as a short stack of p x p
perturbations J of Phi, with ``sum J (x) J`` the same, however many the parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.mixed.kernels._passes import adjust_units
from grouppanel.mixed.solver.arrow import Arrow, Tall
from grouppanel.mixed.solver.blocks import cov_basis
from grouppanel.mixed.solver.derivatives import differentiate, unpack
from grouppanel.mixed.solver.likelihood import GLS, Deviance
from grouppanel.mixed.solver.newton import Chart
from grouppanel.numerics.batches import batches
from grouppanel.numerics.spectral import Spectrum


@dataclass(frozen=True)
class Perturbations:
    """The stack of J, on the columns of X for which Phi = I."""

    packed: list[FloatArray]  # as ``derivatives.py`` packs P
    p: int

    def runs(self) -> Iterator[FloatArray]:
        """Yield a few at a time, as (j, p, p): a wide panel has p^2 / 2 of them."""
        for part in self.packed:
            for run in batches(len(part), self.p**2):
                yield unpack(part[run], self.p)


@dataclass(frozen=True)
class Uncertainty:
    """Y, twice the inverse of the deviance's curvature, and how it perturbs Phi.

    Each error variance is measured relative to its estimate. One that is held fixed
    has zeros.
    """

    of_cov: FloatArray  # (r, r) between D's entries
    cross: FloatArray  # (r, .) between those and each error variance
    of_variances: FloatArray  # (.,) the diagonal of their block
    perturbations: Perturbations
    identified: bool


def _invert(
    deviance: Deviance, curvature: Arrow, head_P: FloatArray, tail_P: Tall
) -> Uncertainty:
    reduced, coupling = curvature.eliminate_tail()
    root = np.sqrt(2.0) * Spectrum.of(reduced).inverse_root()
    head, parts = root @ root.T, [root.T @ head_P]
    if (marks := deviance.has_variance) is None:
        head, cross, diagonal = head[:-1, :-1], head[:-1, -1:], head[-1, -1:]
    else:
        carried = coupling @ root
        cross, diagonal = np.zeros((len(head), len(marks))), np.zeros(len(marks))
        cross[:, marks] = -root @ carried.T
        diagonal[marks] = 2 * curvature.tail_inverse_diagonal() + (carried**2).sum(1)
        parts[0] -= tail_P.against(carried).T
        parts.append(curvature.tail_root(tail_P))
        parts[1] *= np.sqrt(2.0)
    perturbations = Perturbations(parts, deviance.panel.p)
    return Uncertainty(head, cross, diagonal, perturbations, root.shape[1] == len(root))


def expected_uncertainty(deviance: Deviance, gls: GLS) -> Uncertainty:
    """Invert the expected information, as Kenward and Roger (1997) do."""
    slopes = differentiate(deviance, gls, "expected")
    return _invert(deviance, slopes.curvature, slopes.head_P, slopes.tail_P)


def observed_perturbations(deviance: Deviance, gls: GLS) -> Perturbations:
    """Return the perturbations under the observed information, as lmerTest takes it.

    In the chart, a direction in which D is singular is held fixed.
    """
    slopes = differentiate(deviance, gls, "observed")
    chart = Chart(deviance, gls.factor, slopes.precision)
    hessian, head_P = chart.hessian(slopes), chart.jacobian.T @ slopes.head_P
    return _invert(deviance, hessian, head_P, slopes.tail_P).perturbations


def adjusted(deviance: Deviance, gls: GLS, uncertainty: Uncertainty) -> FloatArray:
    """Return Kenward and Roger's Phi_A, on the columns of X for which Phi = I.

    It is ``I + 2 sum Y_ab (Q_ab - P_a P_b)``: equation (88) of Nocera (2017).
    """
    panel, basis = deviance.panel, cov_basis(deviance.panel.blocks)
    q, p, s = panel.q, panel.p, gls.variances
    cross = (basis.T @ uncertainty.cross * s).reshape(q, q, len(s))
    alone, relative = uncertainty.of_variances * s**2, uncertainty.of_variances / s
    # This takes a flattened matrix A to the sum of Y_ab D_a A D_b.
    by_entry = (basis.T @ uncertainty.of_cov @ basis).reshape(q, q, q, q)
    both_sides = by_entry.transpose(0, 3, 1, 2).copy().reshape(q * q, q * q)
    is_common = deviance.has_variance is None

    def of_batch(batch: slice) -> FloatArray:
        R, C, total = panel.R[..., batch], panel.C[..., batch], np.empty(panel.E.shape)
        own = slice(None) if is_common else batch
        adjust_units(
            R, C, gls.factor, s[own], both_sides, cross[..., own], alone[own], total
        )
        return total

    outside = panel.E * relative if is_common else panel.sum_of_E(relative)
    total = sum(panel.map(of_batch, panel.long_batches()), outside)
    Q = gls.root.T @ total[:p, :p] @ gls.root
    for J in uncertainty.perturbations.runs():
        stacked = J.reshape(len(J) * p, p)  # each is symmetric
        Q -= stacked.T @ stacked
    return np.eye(p) + 2 * Q


def single_df(perturbations: Perturbations, contrasts: FloatArray) -> FloatArray:
    """Return the degrees of freedom of each row of `contrasts`, tested alone.

    For one restriction, Kenward and Roger's formula is Satterthwaite's.
    """
    squares = np.zeros(len(contrasts))
    for J in perturbations.runs():
        moves = np.einsum("jlp,lp->jl", contrasts @ J, contrasts)
        squares += (moves**2).sum(axis=0)
    variances = (contrasts**2).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * variances**2 / squares


def satterthwaite_df(perturbations: Perturbations, contrasts: FloatArray) -> float:
    """Return the denominator degrees of freedom of Fai and Cornelius (1996)."""
    directions = np.linalg.svd(contrasts, full_matrices=False)[2]
    separate = single_df(perturbations, directions)
    if np.ptp(separate) < 1e-8:
        return float(separate[0])
    if separate.min() <= 2:
        return 2.0
    mean = np.sum(1 / (1 - 2 / separate))
    return float(2 * mean / (mean - len(separate)))


def kenward_roger_df(
    perturbations: Perturbations, contrasts: FloatArray
) -> tuple[float, float] | None:
    """Return the F statistic's multiplier and denominator degrees of freedom.

    Return None where the sample is too small for the moments to match any F.
    """
    size = len(contrasts)
    if size == 1:
        return 1.0, float(single_df(perturbations, contrasts)[0])
    directions = np.linalg.qr(contrasts.T)[0]
    tested = np.vstack([directions.T @ J @ directions for J in perturbations.runs()])
    A1, A2 = np.sum(np.trace(tested, axis1=1, axis2=2) ** 2), np.sum(tested**2)
    if size * A2 * (1 - 1e-12) < A1:  # Phi can only be rescaled, so F is exact
        return 1.0, float(2 * size / A2)

    B = (A1 + 6 * A2) / (2 * size)
    g = ((size + 1) * A1 - (size + 4) * A2) / ((size + 2) * A2)
    c1, c2, c3 = np.array([g, size - g, size + 2 - g]) / (3 * size + 2 * (1 - g))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = ((1 - A2 / size) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B)
        df = 4 + (size + 2) / (ratio - 1)
        multiplier = df * (1 - A2 / size) / (df - 2)
    if not (df > 0 and 0 < multiplier < np.inf):
        return None
    return float(multiplier), float(df)
