"""Version 1 files of `GRE`, which held the priors' spreads on standardised columns.

A group's row of ``own`` was its means, and then: the free entries of a lower triangular
factor, by column; or an AR(1)'s variance and rho; or a gamma prior's phi. The means and
the common parameters were also held in the user's units.
"""

from typing import Any

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.storage.codec import Contents, Stored
from grouppanel.storage.version1.common import errors, user_family

_COV_TYPES = {"sandwich": "cluster", "hessian": "nonrobust"}


def migrate(contents: Contents) -> Contents:
    """Return the contents as version 2 stores them."""
    design, assumed, old = contents.design, contents.assumptions, contents.fit
    if "gre.event" in design.extra:
        design.extra["event="] = design.extra.pop("gre.event")
    options = Stored(
        "gre.options",
        errors=errors(_COV_TYPES[old.cov_type]),
        groups=old.labels if old.options.n_groups == "known" else None,
        **old.options.fields,
    )
    parameters, hyperprior = _priors(design, assumed, old)
    fit = Stored(
        "gre.fit",
        options=options,
        parameters=parameters,
        hyperprior=hyperprior,
        labels=old.labels,
        selection=old.selection,
        trace=old.trace,
        converged=old.converged,
        boundaries=old.notes,
        starts=old.starts,
        cov=_common_first(old),
    )
    kept = {key: assumed.fields[key] for key in ("prior", "cov", "mean", "variance")}
    assumptions = Stored("gre.assumptions", family=_family(design, assumed), **kept)
    return contents._replace(assumptions=assumptions, fit=fit)


def _family(design: Stored, assumed: Stored) -> Stored:
    if assumed.names is None:
        fields = {} if assumed.threshold is None else {"threshold": assumed.threshold}
        return Stored(f"family.{assumed.family}", **fields)
    effects, common = assumed.names
    shown = common if design.varying_periods else common + effects
    reported = [name for name in design.outside_names if name in shown]
    reported += [name for name in common if name not in design.x_names]
    return user_family(assumed.family, design, common, effects, tuple(reported))


def _common_first(old: Stored) -> FloatArray | None:
    """Return a `Likelihood`'s covariance, which had the average effects first."""
    if old.location_cov is None:
        return None
    d, p = old.means.shape[1], len(old.theta)
    order = np.r_[d : d + p, :d, d + p : len(old.location_cov)]
    return old.location_cov[np.ix_(order, order)]


def _priors(design: Stored, assumed: Stored, old: Stored) -> tuple[Stored, Any]:
    """Return the parameters, and any hyperprior."""
    n_groups, d = old.means.shape
    n_means = {"free": d, "constant": 1, "zero": 0}[assumed.mean]
    spread = old.own[:, n_means:]
    parameters = Stored("gre.parameters", common=old.theta, means=old.means)
    if assumed.prior == "gamma":
        parameters.fields["shapes"] = np.broadcast_to(1 / spread, (n_groups, d)).copy()
        return parameters, None

    blocks = design.blocks if d == len(design.z_names) else [range(d)]
    factors = _standard_factors(design, assumed.cov, blocks, spread, d)
    if assumed.names is None:
        basis, y_scale = _basis(design, assumed, d)
    else:  # a Likelihood's effects were scaled one by one
        standard = (factors**2).sum(axis=(0, 2))
        natural = np.einsum("gaa->a", old.covariances)
        basis = np.diag(np.sqrt(natural / np.where(standard > 0, standard, 1.0)))
    parameters.fields["factors"] = basis @ factors
    if assumed.cov == "ar1":
        parameters.fields["rho"] = spread[:, 1].copy()
    if assumed.family == "gaussian":
        variances = old.error_variances
        if variances is None:  # only its sum with the effects' was reported
            variances = np.full(n_groups, old.common[-1] * y_scale**2)
        parameters.fields["error_variances"] = variances
    if old.hyperprior is None:
        return parameters, None

    parameters.fields["counts"] = np.exp(old.log_counts)
    centre, variances = old.hyperprior
    first_mean = old.own[0, :n_means] if n_means else 0.0
    return parameters, Stored(
        "gre.hyperprior",
        centre=old.means[0] + basis @ (centre - first_mean),
        cov=(basis * variances) @ basis.T,
        mean_weight=0.05,
        df=1.0 + (max(map(len, blocks)) if assumed.cov == "full" else 1),
        concentration=old.options.concentration,
        stick_breaking=old.options.n_groups == "dp",
    )


def _standard_factors(
    design: Stored, cov: str, blocks: Any, spread: FloatArray, d: int
) -> FloatArray:
    if cov == "ar1":
        gaps = np.rint(np.abs(design.ticks[:, None] - design.ticks))
        correlations = spread[:, 1, None, None] ** gaps
        return np.sqrt(spread[:, 0, None, None]) * np.linalg.cholesky(correlations)
    free = np.eye(d, dtype=bool) & (cov != "zero")
    for block in blocks if cov == "full" else []:
        free[np.ix_(block, block)] = True
    columns, rows = np.nonzero(np.tril(free).T)
    factors = np.zeros((len(spread), d, d))
    factors[:, rows, columns] = spread[:, : 1 if cov == "iid" else len(rows)]
    return factors


def _basis(design: Stored, assumed: Stored, d: int) -> tuple[FloatArray, float]:
    """Return the map from standardised effects to the user's, and the scale of y.

    A column was divided by its root mean square, after it was centred if an intercept
    could make up for that. Only a Gaussian outcome was standardised.
    """
    y = design.y if design.offset is None else design.y - design.offset
    Z, y_scale = design.Z, 1.0
    if design.entity_effects:
        y, Z = (_demeaned(values.T, design.starts).T for values in (y, Z))
    if assumed.family == "gaussian":
        has_level = design.varying_periods and assumed.mean != "zero"
        is_centred = has_level or "Intercept" in design.z_names + design.x_names
        y_scale = _root_mean_square(y - y.mean() if is_centred else y)
    basis = np.eye(d)
    names = design.z_names
    intercept = names.index("Intercept") if "Intercept" in names else -1
    for j, column in enumerate(Z.T):
        together = any({j, intercept} <= set(block) for block in design.blocks)
        is_centred = together and j != intercept and assumed.cov != "diagonal"
        shift = column.mean() if is_centred else 0.0
        basis[intercept, j] -= shift
        basis[:, j] /= _root_mean_square(column - shift)
    return y_scale * basis, y_scale


def _demeaned(values: FloatArray, starts: np.ndarray) -> FloatArray:
    counts = np.diff(starts)
    means = np.add.reduceat(values, starts[:-1], axis=-1) / counts
    return values - np.repeat(means, counts, axis=-1)


def _root_mean_square(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(values**2))) or 1.0
