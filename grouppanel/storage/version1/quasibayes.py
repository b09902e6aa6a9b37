"""Version 1 files of `QuasiBayesGrouped`.

They held the draws in working coordinates (b, c), with the groups as they were sampled,
and a pivot to match them to. The user's effects and then common coefficients were
``matrix @ (b, c) + shift``. The last `n_levelled` effects, which came first in b, were
reported with mean zero.
"""

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.storage.codec import Contents, Stored
from grouppanel.storage.version1.common import errors, user_family


def migrate(contents: Contents) -> Contents:
    """Return the contents as version 2 stores them."""
    design, assumed, old = contents.design, contents.assumptions, contents.fit
    coordinates, draws = old.plan.coordinates, old.draws
    dim, loss_scale = len(coordinates.spread), coordinates.loss_scale
    known = np.full(len(old.counts), -1)
    if assumed.pinned is not None:
        known[:] = assumed.pinned
    n_known = known.max() + 1

    effects = _effects(coordinates, draws.coefficients, draws.common)
    effects[np.arange(effects.shape[1]) >= draws.n_groups[:, None]] = 0.0
    common = draws.common @ coordinates.matrix[dim:, dim:].T + coordinates.shift[dim:]
    shares = draws.sizes / draws.sizes[0].sum()
    average = np.einsum("mg,mgj->mj", shares, draws.coefficients)[:, None]
    order = _order(contents, effects, n_known)
    places, labels = order.argsort(axis=1).astype(np.uint8), None
    if old.labels is not None:
        labels = np.array([new[x] for new, x in zip(places, old.labels, strict=True)])

    names = assumed.common_names + assumed.effect_names
    family = _family(design, assumed)
    reported = family.fields.get("reported", design.outside_names)
    fit = Stored(
        "quasibayes.fit",
        options=_options(old),
        learning_rate=old.plan.rate / loss_scale,
        calibration=old.calibration and _calibration(old.calibration, dim, loss_scale),
        thin=old.plan.thin,
        draws=Stored(
            "quasibayes.draws",
            common=common,
            effects=np.take_along_axis(effects, order[:, :, None], axis=1),
            sizes=np.take_along_axis(draws.sizes, order, axis=1),
            n_groups=draws.n_groups,
            losses=draws.losses * loss_scale,
        ),
        average_effects=_effects(coordinates, average, draws.common)[:, 0],
        labels=labels,
        known_places=places[:, :n_known],
        membership_counts=old.counts,
        unit_effects=_effects(coordinates, old.unit_means, draws.common.mean(axis=0)),
        reported=np.array([names.index(n) for n in reported if n in names], np.intp),
    )
    kept = "prior_mean prior_cov concentration n_groups_prior edges strengths"
    unchanged = {name: assumed.fields[name] for name in kept.split()}
    assumptions = Stored(
        "quasibayes.assumptions", family=family, known=known, **unchanged
    )
    return contents._replace(assumptions=assumptions, fit=fit)


def _family(design: Stored, assumed: Stored) -> Stored:
    if assumed.loss == "custom":
        common, effects = assumed.common_names, assumed.effect_names
        return user_family(assumed.likelihood, design, common, effects)
    if assumed.loss == "quantile":
        return Stored("family.quantile", quantile=assumed.quantile)
    return Stored(f"family.{assumed.loss}")


def _options(old: Stored) -> Stored:
    plan, search = old.plan, old.calibration
    return Stored(
        "quasibayes.options",
        errors=errors("quasi-posterior"),
        learning_rate=None if search else plan.rate / plan.coordinates.loss_scale,
        target=search.target if search else "groups",
        level=search.level if search else 0.95,
        n_boot=search.n_boot if search else 100,
        may_lengthen=plan.settings.thin is None,
        **plan.settings.fields,
    )


def _calibration(search: Stored, dim: int, loss_scale: float) -> Stored:
    return Stored(
        "quasibayes.calibration",
        rates=search.rates / loss_scale,
        coverage=search.coverage,
        params_coverage=search.average_coverage,
        chosen=search.chosen,
        widening=search.widening,
        coefficient_widening=np.roll(search.average_widening, -dim),
        n_units=search.n_units,
    )


def _effects(coordinates: Stored, b: FloatArray, c: FloatArray) -> FloatArray:
    """Return the user's effects for b of (..., G, dim), given c of (..., p)."""
    dim, matrix = len(coordinates.spread), coordinates.matrix
    values = (b.reshape(-1, dim) @ matrix[:dim, :dim].T).reshape(b.shape)
    values += (c @ matrix[:dim, dim:].T + coordinates.shift[:dim])[..., None, :]
    if coordinates.n_levelled:
        path = values[..., -coordinates.n_levelled :]
        path -= path.mean(axis=-1, keepdims=True)
    return values


def _points(coordinates: Stored, b: FloatArray) -> FloatArray:
    """Return the points between which matching measured its distances."""
    points = b.copy()
    if coordinates.n_levelled:
        path = points[..., : coordinates.n_levelled]
        path -= path.mean(axis=-1, keepdims=True)
    return points / coordinates.spread


def _order(contents: Contents, effects: FloatArray, n_known: int) -> IntArray:
    """Return where each draw's groups come from: (n, max_groups).

    A draw with as many groups as the pivot had its free ones matched to the pivot's,
    and then put in the stored order. Any other was sorted by its own effects.
    """
    from scipy.optimize import linear_sum_assignment

    design, old = contents.design, contents.fit
    points = _points(old.plan.coordinates, old.draws.coefficients)
    pivot, q = _points(old.plan.coordinates, old.pivot), len(design.z_names)
    names = contents.assumptions.effect_names
    by_path = (
        design.varying_periods
        and not design.entity_effects
        and names[:q] == design.z_names
        and names[q:] == tuple(f"C({design.periods.name})[{t}]" for t in design.periods)
    )
    order = np.tile(np.arange(effects.shape[1]), (len(effects), 1))
    for m, n_groups in enumerate(old.draws.n_groups):
        if n_groups == len(pivot):
            free = slice(n_known, n_groups)
            distances = ((pivot[free, None] - points[m, free]) ** 2).sum(axis=2)
            costs = distances * (old.draws.sizes[m, free] + 0.01)
            order[m, free] = n_known + linear_sum_assignment(costs)[1]
            order[m, :n_groups] = order[m, old.order]
        else:
            keys = effects[m, :n_groups]
            key = keys[:, q:].mean(axis=1) if by_path else keys[:, 0]
            order[m, :n_groups] = key.argsort()
    return order
