"""Version 1 files of `GFE`, which were in the user's units already."""

import numpy as np

from grouppanel.storage.codec import Contents, Stored
from grouppanel.storage.version1.common import errors, user_family

_UNIDENTIFIED, _INFINITE = 1, 2  # the codes of a parameter's status


def migrate(contents: Contents) -> Contents:
    """Return the contents as version 2 stores them."""
    old, solution, draws = (
        contents.assumptions,
        contents.fit.solution,
        contents.fit.draws,
    )
    whole = solution.fit
    classification = dict(solution.grouping.fields)
    classification["n_starts_at_best"] = classification.pop("n_best")
    del classification["labels"]
    fit = Stored(
        "gfe.fit",
        options=_options(contents.fit.options, whole.labels),
        classification=Stored("gfe.classification", **classification),
        whole=_group_fit(whole),
        llf=solution.llf,
        ssr=abs(2 * whole.loglike) if old.family == "gaussian" else None,
        converged=all(each.converged for each in (whole, *solution.halves)),
        halves=tuple(map(_group_fit, solution.halves)),
        half_weights=solution.half_weights,
    )
    if draws is not None:
        draws = Stored(
            "draws", coefficients=draws.coefficients, group_values=draws.effects
        )
    family = _family(old, contents.design)
    assumptions = Stored("gfe.assumptions", family=family, moments=old.moments)
    return contents._replace(assumptions=assumptions, fit=fit, draws=draws)


def _family(assumptions: Stored, design: Stored) -> Stored:
    if isinstance(assumptions.family, str):
        return Stored(f"family.{assumptions.family}")
    common, effects = assumptions.names
    reported, varying = effects + common, design.z_names
    if design.varying_periods:
        varying += tuple(f"C({design.periods.name})[{t}]" for t in design.periods)
    if (common, effects) == (design.x_names, varying):
        estimated = design.x_names + design.z_names
        reported = tuple(name for name in design.outside_names if name in estimated)
    return user_family(assumptions.family, design, common, effects, reported)


def _options(old: Stored, labels: np.ndarray) -> Stored:
    fields = dict(old.fields)
    cov_type, n_boot = fields.pop("cov_type"), fields.pop("n_boot")
    resamples = (n_boot, old.seed) if cov_type == "bootstrap" else ()
    fields["errors"] = errors(cov_type, *resamples)
    fields["groups"] = labels if old.method == "known" else None
    return Stored("gfe.options", **fields)


def _group_fit(old: Stored) -> Stored:
    size = old.common.size + old.effects.size
    status = np.zeros(size) if old.status is None else old.status
    return Stored(
        "gfe.group_fit",
        labels=old.labels,
        common=old.common,
        effects=old.effects,
        unidentified=status == _UNIDENTIFIED,
        infinite=status == _INFINITE,
        confounded=np.zeros(size, bool) if old.confounded is None else old.confounded,
        rank=size if old.rank is None else old.rank,
        covariance=old.covariance and Stored("covariance", **old.covariance.fields),
    )
