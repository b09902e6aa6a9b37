"""The records that version 2 shares between the estimators."""

from typing import Any

from grouppanel.storage.codec import Stored


def errors(cov_type: str, n_boot: int | None = None, seed: int | None = None) -> Stored:
    """Return how the errors are computed: as they were when the file was saved."""
    return Stored(
        "errors", cov_type=cov_type, n_boot=n_boot, seed=seed, convention="0.1"
    )


def user_family(
    likelihood: Any,
    design: Stored,
    common: tuple[str, ...],
    effects: tuple[str, ...],
    reported: tuple[str, ...] | None = None,
) -> Stored:
    """Return a `Likelihood`'s family, with the `params` that version 1 gave it."""
    if reported is None:
        outside = [name for name in design.outside_names if name in common + effects]
        own = [name for name in common if name not in design.x_names]
        reported = tuple(dict.fromkeys(outside + own))
    return Stored(
        "family.custom",
        likelihood=likelihood,
        further_columns=() if design.source is None else design.source.request.columns,
        common=common,
        effects=effects,
        reported=reported,
    )
