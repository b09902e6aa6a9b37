"""Options that mean the same in every class, checked in one place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_choice, check_count
from grouppanel._parallel import check_n_jobs, check_seed, make_rng
from grouppanel._records import record
from grouppanel._typing import IntArray, Progress, Seed
from grouppanel.inference.clusters import Clusters
from grouppanel.panel import aligning, frames
from grouppanel.panel.design import Design
from grouppanel.panel.frames import Frame
from grouppanel.panel.labels import factorize
from grouppanel.panel.limits import check_group_count

COV_TYPES = ("cluster", "nonrobust", "bootstrap")
_SPELLINGS = {"sandwich": "cluster", "hessian": "nonrobust"}
_DEFAULT_RESAMPLES = 200


@dataclass(frozen=True)
class Run:
    """How the work is done. No result keeps it."""

    seed: Seed = 0
    n_jobs: int = 1
    progress: Progress = False

    @classmethod
    def checked(cls, seed: Seed, n_jobs: int, progress: Progress) -> Self:
        """Return a user's options, or refuse them."""
        check_seed(seed)
        check_n_jobs(n_jobs)
        return cls(
            seed, n_jobs, check_choice("progress", progress, ("auto", True, False))
        )

    def draw_seed(self) -> int:
        """Return a whole number that a result can keep in place of `seed`."""
        return int(make_rng(self.seed).integers(2**53))


@record("errors")
class Errors:
    """How the standard errors are computed.

    Attributes
    ----------
    n_boot, seed
        The resamples, under ``cov_type="bootstrap"``.
    convention
        "0.1" for the defaults, errors and tests of that release: see docs/upgrading.md.
    """

    cov_type: str
    n_boot: int | None = None
    seed: int | None = None
    convention: str | None = None

    @property
    def is_clustered(self) -> bool:
        """Whether the errors are a sandwich by cluster."""
        return self.cov_type in ("cluster", "cr2", "fixed-t")

    @property
    def is_legacy(self) -> bool:
        """Whether the conventions are those of release 0.1."""
        return self.convention == "0.1"


def check_errors(
    cov_type: Any,
    n_boot: Any,
    convention: Any,
    run: Run,
    design: Design,
    cov_types: Sequence[str] = COV_TYPES,
) -> Errors:
    """Check the options of the standard errors, for a class that has `cov_types`."""
    check_choice("convention", convention, (None, "0.1"))
    spelled = (
        _SPELLINGS.get(cov_type, cov_type)
        if isinstance(cov_type, str)
        else repr(cov_type)
    )
    if spelled == "cr2" and spelled not in cov_types:
        raise PanelDataError(
            "cov_type='cr2' is for MixedCoefREML and Gaussian GFE. Here, use 'cluster' "
            "or 'bootstrap'."
        )
    cov_type = check_choice("cov_type", spelled, cov_types)
    _check_for_design(cov_type, design)
    if cov_type != "bootstrap":
        refuse("without cov_type='bootstrap'", n_boot=n_boot)
        return Errors(cov_type, convention=convention)
    n_boot = check_count("n_boot", _DEFAULT_RESAMPLES if n_boot is None else n_boot, 2)
    return Errors(cov_type, n_boot, run.draw_seed(), convention)


def _check_for_design(cov_type: str, design: Design) -> None:
    """Refuse errors that cannot honour a design's sampling weights or clusters."""
    if design.unit_weights is not None and cov_type == "nonrobust":
        raise PanelDataError(
            "unit_weights= are sampling weights, which need robust errors. Leave out "
            "cov_type='nonrobust', or give weights= if they are precisions."
        )
    clusters, where = Clusters.of(design), f"cov_type={cov_type!r}"
    if cov_type in ("cr2", "robust", "fixed-t"):
        design.require_rows(where, "Use 'cluster' or 'bootstrap'.")
    if cov_type in ("nonrobust", "robust", "fixed-t"):
        refuse(f"with {where}", cluster=bool(clusters.columns))
    if cov_type in ("cr2", "bootstrap"):
        clusters.refuse_crossing(where, "Use cov_type='cluster'.")
    if cov_type == "cr2" and len(clusters.columns) > 1:
        raise PanelDataError(
            f"{where} takes one cluster column. Use 'cluster' for two."
        )


def cluster_columns(design: Design, cluster: Any) -> list[pd.Series]:
    """Return the user's one or two columns of clusters, on all the rows of the data.

    Those of a condensed design are on its own rows.
    """
    source = design.source
    assert source is not None
    is_list = isinstance(cluster, list | tuple) and len(cluster) != len(source.data)
    if isinstance(cluster, pd.DataFrame):
        cluster, is_list = [cluster[name] for name in cluster], True
    given = list(cluster) if is_list else [cluster]
    if len(given) not in (1, 2):
        raise PanelDataError(
            f"cluster= takes one or two columns, or a value a row, not {len(given):,}."
        )
    frame, columns = Frame(pd.DataFrame(index=design.sample.index)), {}
    for number, each in enumerate(given, 1):
        name = f"cluster {number}" if given[1:] else "cluster"
        if isinstance(each, str):
            read = (
                partial(aligning.named_column, design)
                if design.is_condensed
                else source.column
            )
            columns[each] = read(each).rename(each)
        elif design.is_condensed:
            columns[name] = aligning.by_row(design, each, "cluster").rename(name)
        else:
            name = f"_{name}" if name in source.data else name
            columns[name] = frame.aligned(each, name)
    return list(columns.values())


def refuse(where: str, **given: Any) -> None:
    """Refuse any of these options that was given: one that is not None or False."""
    for option, value in given.items():
        if value is not None and value is not False:
            raise PanelDataError(f"{option}= does not apply {where}. Leave it out.")


def optional_count(option: str, value: Any, minimum: int = 1) -> int | None:
    """Return `value` if it is None, or a whole number of at least `minimum`."""
    return None if value is None else check_count(option, value, minimum)


def check_n_groups(n_groups: Any, rules: Sequence[str], n_units: int) -> int | str:
    """Return a number of groups, or the name of one of the `rules` that choose it."""
    if isinstance(n_groups, str):
        return check_choice("n_groups", n_groups, rules)
    return check_group_count("n_groups", n_groups, n_units)


def known_groups(design: Design, groups: Any, *, partial: bool = False) -> IntArray:
    """Return each unit's group from 0; if they may be `partial`, -1 for a free unit."""
    given = aligning.by_unit(design, groups, "groups")
    if given.ndim != 1:
        raise PanelDataError("groups= must be one label for each unit, not a frame.")
    codes, labels = factorize(frames.normalise(given, "groups"))
    if not len(labels):
        raise PanelDataError("groups= gives no unit a group. Leave it out.")
    if not partial and (codes < 0).any():
        raise PanelDataError(
            f"groups= has no label for {np.sum(codes < 0):,} unit(s), such as "
            f"{design.units[codes.argmin()]}. Label every unit, or drop those."
        )
    check_group_count("groups", len(labels), design.n_units)
    return codes
