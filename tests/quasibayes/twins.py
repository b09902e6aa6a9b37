"""Plain NumPy versions of the kernels, and the exact posterior of a tiny panel."""

import itertools
from math import factorial

import numpy as np
from scipy.special import gammaln, logsumexp


def gibbs(ZZ, Zy, rate, prior_precision, concentration, start, n_sweeps, rng):
    """Algorithm 1, vectorised over units, with a zero prior mean.

    It takes its random numbers in the kernel's order, so the draws are the same.
    ZZ is (N, q, q), Zy is (N, q), and `start` holds the (G, q) first coefficients.
    """
    (n_groups, q), n_units = start.shape, len(Zy)
    flat, groups = ZZ.reshape(n_units, -1), np.arange(n_groups)[:, None]

    def draw_labels(beta, shares):
        squares = (beta[:, :, None] * beta[:, None, :]).reshape(n_groups, -1)
        logs = np.log(shares)[:, None] - rate * (squares @ flat.T - 2 * beta @ Zy.T)
        cumulative = np.exp(logs - logs.max(axis=0)).cumsum(axis=0)
        bits = rng.bit_generator.random_raw((n_units + 1) // 2).view(np.uint32)
        marks = bits[:n_units] * 2.0**-32 * cumulative[-1]
        return (cumulative[:-1] < marks).sum(axis=0)

    beta, draws = start, np.empty((n_sweeps, n_groups, q))
    labels = draw_labels(beta, np.ones(n_groups))
    for sweep in range(n_sweeps):
        sizes = np.bincount(labels, minlength=n_groups)
        labels = draw_labels(beta, rng.standard_gamma(sizes + concentration))
        members = 2 * rate * (labels == groups)
        precision = (members @ flat).reshape(n_groups, q, q) + prior_precision
        noise = np.linalg.cholesky(precision) @ rng.standard_normal((n_groups, q, 1))
        beta = np.linalg.solve(precision, (members @ Zy)[:, :, None] + noise)[:, :, 0]
        draws[sweep] = beta
    return draws, labels


def best_order(points, weights, pivot):
    """Match one draw's groups to a pivot's by trying every order."""
    return min(
        map(list, itertools.permutations(range(len(pivot)))),
        key=lambda order: weights[order] @ ((points[order] - pivot) ** 2).sum(axis=1),
    )


def sums_by_unit(labels, effects, matched, n_groups):
    """Return each unit's count in each matched group, and the total of its effects."""
    draws = np.arange(len(labels))[:, None]
    counts = (matched[draws, labels][:, :, None] == np.arange(n_groups)).sum(axis=0)
    return counts, effects[draws, labels].sum(axis=0)


def partitions(n_units, most):
    """Yield each partition into at most `most` groups, labelled by first appearance."""
    if n_units == 1:
        yield (0,)
        return
    for head in partitions(n_units - 1, most):
        for label in range(min(max(head) + 2, most)):
            yield (*head, label)


def log_partition_prior(labels, n_groups_prior, concentration):
    """Sum the Dirichlet-categorical probability over every labelling and count."""
    sizes = np.bincount(labels)
    terms = [
        np.log(weight * factorial(k) / factorial(k - len(sizes)))
        + gammaln(k * concentration)
        - gammaln(k * concentration + len(labels))
        + (gammaln(sizes + concentration) - gammaln(concentration)).sum()
        for k, weight in n_groups_prior.items()
        if k >= len(sizes)
    ]
    return logsumexp(terms)


class Exact:
    """A posterior over partitions, from ``given(labels) -> log mass, unit means``."""

    def __init__(self, n_units, n_groups_prior, concentration, given, tilt=None):
        self.labels = np.array(list(partitions(n_units, max(n_groups_prior))))
        logs, means = zip(*map(given, self.labels), strict=True)
        logs = np.array(logs) + [
            log_partition_prior(labels, n_groups_prior, concentration)
            + (tilt(labels) if tilt else 0.0)
            for labels in self.labels
        ]
        self.chances = np.exp(logs - logsumexp(logs))
        self.unit_means = np.tensordot(self.chances, np.array(means), 1)
        together = self.labels[:, :, None] == self.labels[:, None, :]
        self.coclustering = np.tensordot(self.chances, together, 1)
        occupied = self.labels.max(axis=1)
        self.n_groups = np.bincount(occupied, self.chances, max(n_groups_prior))


def quadratic(Z, X, y, unit, rate, mean, cov, weight=None):
    """Return `given` for the loss e' weight e, by dense algebra on all the rows.

    The common coefficients have a flat prior, and follow the units' in the means.
    """
    weight = np.eye(len(y)) if weight is None else weight
    q, inverse = Z.shape[1], np.linalg.inv(cov)

    def given(labels):
        n_groups = labels.max() + 1
        columns = [Z * (labels[unit] == g)[:, None] for g in range(n_groups)]
        design, size = np.hstack([*columns, X]), n_groups * q
        precision = 2 * rate * design.T @ weight @ design
        precision[:size, :size] += np.kron(np.eye(n_groups), inverse)
        target = 2 * rate * design.T @ weight @ y
        target[:size] += np.tile(inverse @ mean, n_groups)
        centre = np.linalg.solve(precision, target)
        per_group = np.linalg.slogdet(cov)[1] + mean @ inverse @ mean
        log_mass = centre @ target - np.linalg.slogdet(precision)[1]
        own = centre[:size].reshape(n_groups, q)[labels]
        common = np.tile(centre[size:], (len(labels), 1))
        return (log_mass - n_groups * per_group) / 2, np.hstack([own, common])

    return given


def on_grid(unit_losses, grid, rate, mean, variance):
    """Return `given` for one coefficient, from (N, len(grid)) losses on a fine grid."""
    log_prior = -((grid - mean) ** 2) / (2 * variance)
    log_prior -= logsumexp(log_prior)
    seen = {}

    def group(members):
        if (key := members.tobytes()) not in seen:
            logs = log_prior - rate * unit_losses[members].sum(axis=0)
            total = logsumexp(logs)
            seen[key] = total, np.exp(logs - total) @ grid
        return seen[key]

    def given(labels):
        logs, means = np.array([group(labels == g) for g in range(labels.max() + 1)]).T
        return logs.sum(), means[labels][:, None]

    return given
