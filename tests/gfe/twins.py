"""Dense NumPy twins of the second step's kernels."""

import numpy as np


def dense_terms(family, columns, y, offset, parameters, unit):
    """Return the log-likelihood by unit, the scores by row, and minus the Hessian."""
    terms = family.derivatives(y, columns @ parameters + offset)
    scores = columns * terms.score[:, None]
    hessian = columns.T @ (columns * terms.weight[:, None])
    return np.bincount(unit, terms.loglike), scores, hessian
