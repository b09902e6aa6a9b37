"""Two-stage least squares, beside the effects of units, groups or absorbed levels.

Let v be the first stage's residuals, and b the estimates. Least squares of ``y - v b``
on ``X - v`` gives b again, with the structural residuals. So its errors, of any kind,
are those of two-stage least squares.

A regressor is exogenous if the instruments list it. So are the intercept and all period
and absorbed effects.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import cluster_factor, sandwich, transform
from grouppanel.numerics.elimination import independent_columns, invert
from grouppanel.numerics.spectral import Spectrum
from grouppanel.panel import levels
from grouppanel.panel.design import Design
from grouppanel.panel.source import INSTRUMENTS
from grouppanel.panel.sweep import Sweep
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import weighted
from grouppanel.panel.within import unit_sums


def endogenous(design: Design) -> list[str]:
    """Name the regressors that have instruments."""
    if INSTRUMENTS not in design.extra:
        return []
    listed = {INTERCEPT, *design.extra_names[INSTRUMENTS]}
    shown = design.x_names[: len(design.x_names) - design.n_absorbed]
    return [name for name in (*shown, *design.z_names) if name not in listed]


def excluded(design: Design) -> list[str]:
    """Name the instruments that are no regressors."""
    regressors = {INTERCEPT, *design.x_names, *design.z_names, *design.sample.collinear}
    return [name for name in design.extra_names[INSTRUMENTS] if name not in regressors]


def has_endogenous_slopes(design: Design) -> bool:
    """Say whether a regressor in the bar has instruments."""
    return not set(endogenous(design)).isdisjoint(design.z_names)


def excluded_columns(design: Design) -> FloatArray:
    """Return the `excluded` instruments."""
    places = design.extra_names[INSTRUMENTS].get_indexer(pd.Index(excluded(design)))
    return design.extra[INSTRUMENTS][:, places]


class FirstStage(NamedTuple):
    """Columns without the effects and the exogenous regressors, times root weights."""

    regressors: FloatArray  # (n, m) the endogenous ones
    instruments: FloatArray  # (n, w) orthonormal
    y: FloatArray
    roots: FloatArray  # (n,) of the weights
    n_exogenous: int  # beside the effects

    @classmethod
    def of(cls, design: Design, groups: IntArray | None = None) -> Self:
        """Return it beside each unit's own effects, or its group's."""
        plain, names = design.absorbed().less_offset(), endogenous(design)
        is_endogenous = np.isin(design.x_names, names)
        sweep = Sweep.of(plain, design.total_weights, groups)
        roots = np.sqrt(weighted(np.ones(design.n_rows), design.total_weights))
        given = [plain.X[:, ~is_endogenous], excluded_columns(design)]
        given += [plain.X[:, is_endogenous], plain.y[:, None]]
        columns = [np.ascontiguousarray(each) for part in given for each in part.T]
        rest, sizes = sweep.residuals(columns) * roots[:, None], sweep.sizes(columns)
        n_exogenous, first = given[0].shape[1], len(columns) - len(names) - 1
        known = rest[:, :first]
        is_kept = independent_columns(known.T @ known, sizes[:first])
        basis = np.linalg.qr(known[:, is_kept])[0]
        n_exogenous = is_kept[:n_exogenous].sum()
        exogenous, instruments = np.split(basis, [n_exogenous], axis=1)
        rest = rest[:, first:] - exogenous @ (exogenous.T @ rest[:, first:])
        fitted = instruments.T @ rest[:, :-1]
        is_identified = independent_columns(fitted.T @ fitted, sizes[first:-1])
        if not is_identified.all():
            raise PanelDataError(
                f"Too few instruments: once the fixed effects and the exogenous "
                f"regressors are taken out, {instruments.shape[1]} are left, and "
                f"they do not identify {names[is_identified.argmin()]}. It and its "
                "instrument must both vary beyond those."
            )
        return cls(rest[:, :-1], instruments, rest[:, -1], roots, int(n_exogenous))

    @property
    def coefficients(self) -> FloatArray:
        """(w, m), of the endogenous regressors on the instruments."""
        return self.instruments.T @ self.regressors

    @property
    def residuals(self) -> FloatArray:
        """v, in the user's units."""
        rest = self.regressors - self.instruments @ self.coefficients
        return rest / self.roots[:, None]

    def estimates(self) -> FloatArray:
        """Return b."""
        fitted = self.coefficients
        lengths = np.linalg.norm(fitted, axis=0)
        return np.linalg.lstsq(fitted / lengths, self.y @ self.instruments)[0] / lengths

    def f_statistics(self, design: Design, cov_type: str, n_effects: int) -> FloatArray:
        """Return the instruments' F for each regressor, given the other ones.

        These are Sanderson and Windmeijer's (2016): with one regressor, the usual F.
        `n_effects` counts those of the owners, in the small-sample factor.
        """
        Q, fitted, found = self.instruments, self.coefficients, []
        (w, m), clusters, n = fitted.shape, Clusters.of(design), design.nobs
        k = self.n_exogenous + w + n_effects
        k += levels.count_swept(design, is_clustered=cov_type == "cluster")
        for j in range(m):
            others = np.delete(fitted, j, axis=1)
            products = others.T @ others
            contrast = -invert(products, products.diagonal()) @ others.T @ fitted[:, j]
            column = self.regressors @ np.insert(contrast, j, 1.0)
            explained = column @ Q
            scores = Q * (column - Q @ explained)[:, None]
            if cov_type == "nonrobust":
                cov = (
                    np.eye(w)
                    * (column @ column - explained @ explained)
                    / max(n - k, 1)
                )
            elif cov_type == "robust":
                cov = sandwich(scores) * n / max(n - k, 1)
            elif clusters.crossing:
                cov = clusters.of_rows(scores) * cluster_factor(clusters.count, n, k)
            else:
                cov = clusters.of_units(unit_sums(scores, design.starts))
                cov *= cluster_factor(clusters.count, n, k)
            wald = transform(explained[None], Spectrum.of(np.nan_to_num(cov)).inverse())
            found.append(wald.item() / (w - m + 1) or np.inf)
        return np.array(found)


def second_stage(design: Design, groups: IntArray | None = None) -> Design:
    """Return the design on which least squares is two-stage least squares."""
    if not (names := endogenous(design)):
        return design
    first = FirstStage.of(design, groups)
    residuals, X = first.residuals, design.X.copy("F")
    X[:, np.isin(design.x_names, names)] -= residuals
    y = design.y - residuals @ first.estimates()
    return replace(without_instruments(design), y=y, X=X)


def without_instruments(design: Design) -> Design:
    """Return the design in which every regressor counts as exogenous."""
    extra = {key: values for key, values in design.extra.items() if key != INSTRUMENTS}
    return replace(design, extra=extra)
