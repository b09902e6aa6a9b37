"""Textbook algebra on n x n matrices: the oracle for the kernels and what uses them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag


def solve_units(R, C, factor, variances):
    """The twin of the kernel of that name, for units whose R has full rank."""
    R, C = np.moveaxis(R, 2, 0), np.moveaxis(C, 2, 0)
    M = R @ factor @ factor.T @ R.mT + variances[:, None, None] * np.eye(len(factor))
    inverse = np.linalg.inv(M)
    logdet = np.linalg.slogdet(M)[1].sum()
    return np.moveaxis(inverse, 0, 2), np.moveaxis(inverse @ C, 0, 2), logdet


def score_units(R, C, factor, variances, weights):
    """The twin of the kernel of that name, for units whose R has full rank."""
    inverse, S, _ = solve_units(R, C, factor, variances)
    R, inverse, S = (np.moveaxis(a, 2, 0) for a in (R, inverse, S))
    parts = [inverse, S[..., :-1] @ S[..., :-1].mT, S[..., -1:] @ S[..., -1:].mT]
    mixture = np.tensordot(weights, parts, axes=1)
    middles = inverse, mixture, mixture @ inverse
    squares = np.concatenate([R.mT @ middle @ R for middle in middles], axis=1)
    traces = np.trace([inverse, mixture @ inverse], axis1=2, axis2=3)
    squares, S, projected = (np.moveaxis(a, 0, 2) for a in (squares, S, R.mT @ S))
    return squares, traces[:, None], S, projected


def adjust_units(R, C, factor, variances, both_sides, cross, alone):
    """The twin of the kernel of that name, for units whose R has full rank."""
    inverse, S, _ = solve_units(R, C, factor, variances)
    R, inverse, S, cross = (np.moveaxis(a, 2, 0) for a in (R, inverse, S, cross))
    mapped = (R.mT @ inverse @ R).reshape(len(R), -1) @ both_sides.T
    H = R @ cross @ R.mT @ inverse
    middle = R @ mapped.reshape(R.shape) @ R.mT + H + H.mT
    return (S.mT @ (middle + alone[:, None, None] * inverse) @ S).sum(axis=0)


def em_step(ys, Xs, Zs, beta, cov, variances):
    """One iteration of Nocera (2017, section 4.5), as printed."""
    units = list(zip(ys, Xs, Zs, variances, strict=True))
    spreads = [np.linalg.inv(Z.T @ Z / s + np.linalg.inv(cov)) for _, _, Z, s in units]
    effects = [
        V @ Z.T @ (y - X @ beta) / s
        for V, (y, X, Z, s) in zip(spreads, units, strict=True)
    ]
    units = list(zip(ys, Xs, Zs, variances, effects, spreads, strict=True))
    beta = np.linalg.solve(
        sum(X.T @ X / s for _, X, _, s, _, _ in units),
        sum(X.T @ (y - Z @ g) / s for y, X, Z, s, g, _ in units),
    )
    variances = [
        (np.sum((y - X @ beta - Z @ g) ** 2) + np.trace(Z.T @ Z @ V))
        / (len(y) - np.linalg.matrix_rank(X))
        for y, X, Z, _, g, V in units
    ]
    cov = np.mean([V + np.outer(g, g) for *_, g, V in units], axis=0)
    return beta, cov, np.array(variances)


@dataclass
class Dense:
    """A mixed model at given variances. `has_variance` is None for a common one."""

    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    unit: np.ndarray  # sorted codes
    blocks: tuple
    cov: np.ndarray
    variances: np.ndarray  # by unit
    has_variance: np.ndarray | None = None

    def spread(self, cov):
        return self.Z @ cov @ self.Z.T * (self.unit[:, None] == self.unit)

    @cached_property
    def V(self):
        return self.spread(self.cov) + np.diag(self.variances[self.unit])

    @cached_property
    def inverse(self):
        return np.linalg.inv(self.V)

    @cached_property
    def Phi(self):
        return np.linalg.inv(self.X.T @ self.inverse @ self.X)

    @cached_property
    def beta(self):
        return self.Phi @ self.X.T @ self.inverse @ self.y

    @cached_property
    def projector(self):
        weighted = self.inverse @ self.X
        return self.inverse - weighted @ self.Phi @ weighted.T

    def loglike(self, restricted):
        df = len(self.y) - restricted * self.X.shape[1]
        deviance = df * np.log(2 * np.pi) + np.linalg.slogdet(self.V)[1]
        deviance -= restricted * np.linalg.slogdet(self.Phi)[1]
        return -0.5 * (deviance + self.y @ self.projector @ self.y)

    @cached_property
    def slopes(self):
        """The derivative of V in D's entries, then in the error variances."""
        eye = np.eye(len(self.cov))
        entries = [(i, j) for b in self.blocks for i in b for j in b if j <= i]
        units = [np.outer(eye[i], eye[j]) for i, j in entries]
        slopes = [self.spread(np.maximum(unit, unit.T)) for unit in units]
        if self.has_variance is None:
            return np.array([*slopes, np.eye(len(self.y))])
        units = np.flatnonzero(self.has_variance)
        errors = [np.diag(1.0 * (self.unit == i)) for i in units]
        return np.array(slopes + errors)

    def information(self, restricted=True):
        turned = (self.projector if restricted else self.inverse) @ self.slopes
        return 0.5 * np.tensordot(turned, turned, axes=([1, 2], [2, 1]))

    def gradient(self, restricted):
        """The log-likelihood's gradient."""
        r = self.projector @ self.y
        weight = np.outer(r, r) - (self.projector if restricted else self.inverse)
        return 0.5 * np.tensordot(self.slopes, weight, axes=2)

    def observed_information(self, restricted):
        moved = self.slopes @ (self.projector @ self.y)
        return moved @ self.projector @ moved.T - self.information(restricted)

    @cached_property
    def P(self):
        weighted = self.inverse @ self.X
        return -weighted.T @ self.slopes @ weighted

    @cached_property
    def Upsilon(self):
        return np.linalg.inv(self.information())

    @cached_property
    def adjusted(self):
        """Equation (88)."""
        moved = self.slopes @ (self.inverse @ self.X)
        Q = np.einsum("ab,ani,bnj->ij", self.Upsilon, moved, self.inverse @ moved)
        PP = np.einsum("ab,aij,bjk->ik", self.Upsilon, self.P @ self.Phi, self.P)
        return self.Phi + 2 * self.Phi @ (Q - PP) @ self.Phi

    def kenward_roger(self, L):
        """The scaled F for L beta = 0 and its degrees of freedom, as in the paper."""
        ell = len(L)
        Theta = L.T @ np.linalg.solve(L @ self.Phi @ L.T, L)
        moves = Theta @ self.Phi @ self.P @ self.Phi
        traces = np.trace(moves, axis1=1, axis2=2)
        A1 = traces @ self.Upsilon @ traces
        A2 = np.einsum("ab,aij,bji->", self.Upsilon, moves, moves)
        B = (A1 + 6 * A2) / (2 * ell)
        g = ((ell + 1) * A1 - (ell + 4) * A2) / ((ell + 2) * A2)
        c1, c2, c3 = (c / (3 * ell + 2 * (1 - g)) for c in (g, ell - g, ell + 2 - g))
        mean = 1 / (1 - A2 / ell)
        variance = 2 / ell * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
        df = 4 + (ell + 2) / (ell * variance / (2 * mean**2) - 1)
        tested = L @ self.beta
        wald = tested @ np.linalg.solve(L @ self.adjusted @ L.T, tested)
        return df / (mean * (df - 2)) * wald / ell, df

    def satterthwaite(self, contrast, restricted=True):
        slope = contrast @ self.Phi @ self.P @ self.Phi @ contrast
        spread = slope @ np.linalg.solve(self.observed_information(restricted), slope)
        return 2 * (contrast @ self.Phi @ contrast) ** 2 / spread

    def blup(self, i, F):
        """Unit i's predicted coefficients (5), and their error covariance (47)."""
        rows = self.unit == i
        X, Z, inverse = self.X[rows], self.Z[rows], self.inverse[np.ix_(rows, rows)]
        D, Phi = self.cov, self.Phi
        effect = D @ Z.T @ inverse @ (self.y[rows] - X @ self.beta)
        Lambda = Phi @ X.T @ inverse @ Z @ D
        inner = np.eye(len(X)) - X @ Phi @ X.T @ inverse
        error = D - D @ Z.T @ inverse @ inner @ Z @ D
        error += F @ Phi @ F.T - F @ Lambda - Lambda.T @ F.T
        return F @ self.beta + effect, error

    def prediction_variance(self, x, z, i):
        """The variance of a new row's prediction error, less its own noise."""
        Z = block_diag(*[self.Z[self.unit == j] for j in range(self.unit[-1] + 1)])
        q = len(z)
        with_y = Z[:, i * q : (i + 1) * q] @ self.cov @ z
        weights = self.inverse @ self.X @ self.Phi @ x + self.projector @ with_y
        return weights @ self.V @ weights - 2 * weights @ with_y + z @ self.cov @ z
