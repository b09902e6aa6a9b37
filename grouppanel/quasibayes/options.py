"""What the model assumes and how it is fitted, checked."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import (
    PanelDataError,
    check_between,
    check_choice,
    check_count,
    suggestion,
)
from grouppanel._records import record
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.correlated import check_correlated
from grouppanel.base.options import (
    Errors,
    check_n_groups,
    known_groups,
    optional_count,
    refuse,
)
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.builtin import get_family
from grouppanel.families.family import Family, IndexFamily
from grouppanel.inference.clusters import Clusters
from grouppanel.panel import frames
from grouppanel.panel.design import Design
from grouppanel.panel.labels import factorize, match_labels
from grouppanel.panel.limits import MAX_CELLS, check_group_count, check_size
from grouppanel.panel.source import MEMBERSHIP
from grouppanel.quasibayes.solver.rows import Instruments, first_collinear

_MOST_EFFECTS = 500  # each sweep factors a matrix of this size for each group
_MOST_GROUPS = 200  # matching a draw's groups costs the cube of their number
_DEFAULT_MAX_GROUPS = 10
_DEFAULT_N_BOOT, _METROPOLIS_N_BOOT = 100, 50


@record("quasibayes.assumptions")
class Assumptions:
    """The loss and the priors."""

    family: IndexFamily | UserFamily
    prior_mean: FloatArray | None
    prior_cov: FloatArray | None
    concentration: float
    n_groups_prior: FloatArray | None
    known: IntArray  # each unit's known group from 0, or -1
    edges: IntArray | None  # (n_edges, 2): pairs of units, each listed once
    strengths: FloatArray | None  # (n_edges,): their log prior odds
    correlated: bool | str = False

    @property
    def n_known(self) -> int:
        """The number of groups that have known members."""
        return int(self.known.max()) + 1

    def graph(self) -> Any:
        """Return any edges' strengths, as a symmetric ``csr_array``."""
        if self.edges is None:
            return None
        from scipy.sparse import csr_array

        n_units = len(self.known)
        half = csr_array((self.strengths, tuple(self.edges.T)), (n_units, n_units))
        return (half + half.T).tocsr()

    def take(self, units: IntArray) -> "Assumptions":
        """Return the assumptions for the listed units. Copies keep their edges."""
        if self.edges is None:
            return replace(self, known=self.known[units])
        pairs = self.graph()[units][:, units].tocoo()
        once = pairs.row < pairs.col
        edges = np.column_stack([pairs.row, pairs.col])[once].astype(np.intp)
        strengths = pairs.data[once]
        return replace(self, known=self.known[units], edges=edges, strengths=strengths)


@record("quasibayes.options")
class Options:
    """How the quasi-posterior is sampled."""

    errors: Errors
    max_groups: int
    n_groups_prior: FloatArray | None  # None if there are exactly max_groups
    learning_rate: float | None  # None: calibrate it, by the next three
    target: str | Callable[..., Any]  # a Fit keeps only the word "function"
    level: float
    n_boot: int
    draws: int
    burn: int
    thin: int | None
    may_lengthen: bool  # whether chains that have not converged are thinned further
    chains: int
    keep_labels: bool
    is_default: bool = False  # whether the groups were left to the library
    may_add_resamples: bool = False  # until the errors of `params` hardly vary by seed
    # The prior of a first run, without membership terms, whose mode is `max_groups`.
    counted_with: FloatArray | None = None

    @property
    def samples_n_groups(self) -> bool:
        """Whether the number of groups is sampled."""
        return self.n_groups_prior is not None


def _can_sample(kind: type[Family]) -> bool:
    """Say whether a family is a loss of the index alone, with no variance to fit."""
    if not issubclass(kind, IndexFamily) or kind.is_duration or kind.further_names:
        return False
    return not (kind.is_least_squares and kind.is_likelihood)


def check_loss(
    loss: Any, quantile: Any, instruments: Any, exposure: Any, trials: Any
) -> Any:
    """Return the loss's family, after refusing the options that it does not take."""
    given = {"quantile": quantile, "instruments": instruments, "exposure": exposure}
    family = get_family("loss", loss, _can_sample, trials=trials, **given)
    if "instruments" in family.options and instruments is None:
        raise PanelDataError(f"loss={loss!r} needs instruments=, such as 'z1 + z2'.")
    return family


def check_assumptions(
    design: Design,
    family: IndexFamily | UserFamily,
    *,
    prior_mean: Any,
    prior_cov: Any,
    concentration: Any,
    n_groups_prior: Any,
    groups: Any,
    graph: Any,
    graph_strength: Any,
    correlated: Any,
) -> Assumptions:
    """Check the options of `from_formula` against a ``grouped()`` design."""
    if design.entity_effects and not family.is_least_squares:
        raise PanelDataError(
            "EntityEffects can be absorbed only under loss='squared' or 'gmm'. Let the "
            "intercept vary by group instead, as in (1 + x | id)."
        )
    family = family.checked(design)
    if isinstance(family, UserFamily):
        family.refuse_stages("QuasiBayesGrouped")
    if "instruments" in family.options:
        _check_instruments(design)
    if not (names := family.effect_names(design)):
        raise PanelDataError(
            "Nothing is left to vary by group. Put a regressor that changes within "
            "units in the bar, as in (0 + x | id)."
        )
    check_size("Coefficients of a group", len(names), _MOST_EFFECTS, "Use GFE.")
    edges = strengths = None
    if graph is not None:
        refuse("beside graph=", membership=has_membership_terms(design))
        edges, strengths = _read_graph(design, graph)
        if graph_strength is not None:
            strengths *= check_between("graph_strength", graph_strength)
    elif graph_strength is not None:
        raise PanelDataError("graph_strength= applies only with graph=.")
    if n_groups_prior is not None:
        n_groups_prior = _read_weights(n_groups_prior)
    known = np.full(design.n_units, -1)
    if groups is not None:
        known = known_groups(design, groups, partial=True)
    if prior_mean is not None:
        prior_mean = _by_term(prior_mean, names, "prior_mean")
    return Assumptions(
        family=family,
        prior_mean=prior_mean,
        prior_cov=None if prior_cov is None else _read_cov(prior_cov, names),
        concentration=check_between("concentration", concentration),
        n_groups_prior=n_groups_prior,
        known=known,
        edges=edges,
        strengths=strengths,
        correlated=check_correlated(correlated, design, family),
    )


def check_options(
    errors: Errors,
    design: Design,
    assumptions: Assumptions,
    *,
    n_groups: Any,
    max_groups: Any,
    learning_rate: Any,
    target: Any,
    alpha: Any,
    n_boot: Any,
    draws: Any,
    burn: Any,
    thin: Any,
    chains: Any,
    keep_labels: Any,
) -> Options:
    """Return the options of `fit`, refusing any that would be ignored."""
    Clusters.of(design).refuse_crossing("QuasiBayesGrouped")
    most, weights = _group_counts(assumptions, n_groups, max_groups)
    if isinstance(learning_rate, str):
        check_choice("learning_rate", learning_rate, ["calibrate"])
        learning_rate = None
    else:
        learning_rate = check_between("learning_rate", learning_rate)
        other_target = None if target == "groups" else target
        where = "here: it counts only with learning_rate='calibrate'"
        refuse(
            where,
            target=other_target,
            n_boot=n_boot,
            alpha=alpha,
            cluster=bool(design.clusters),
        )
    if not callable(target):
        check_choice("target", target, ("groups", "average"))
    is_default = weights is not None and not (assumptions.n_known or errors.is_legacy)
    may_add_resamples = is_default and n_boot is None and target != "average"
    if n_boot is None:
        is_quadratic = assumptions.family.is_least_squares
        n_boot = _DEFAULT_N_BOOT if is_quadratic else _METROPOLIS_N_BOOT
    options = Options(
        errors=errors,
        max_groups=most,
        n_groups_prior=weights,
        learning_rate=learning_rate,
        target=target,
        level=1 - check_between("alpha", 0.05 if alpha is None else alpha, 0, 1),
        n_boot=check_count("n_boot", n_boot, minimum=10),
        draws=check_count("draws", draws, minimum=10),
        burn=check_count("burn", burn, minimum=0),
        thin=optional_count("thin", thin),
        may_lengthen=thin is None,
        chains=check_count("chains", chains),
        keep_labels=check_choice("keep_labels", keep_labels, (False, True)),
        is_default=is_default,
        may_add_resamples=may_add_resamples,
    )
    size = most * len(assumptions.family.effect_names(design))
    size += design.n_units if keep_labels else 0
    remedy = "Ask for fewer draws, and leave keep_labels=False."
    check_size("Numbers in the draws", chains * draws * size, MAX_CELLS, remedy)
    return options


def has_membership_terms(design: Design) -> bool:
    """Say whether the shares depend on anything. Constant ones are Dirichlet."""
    return len(design.extra_names.get(MEMBERSHIP, ())) > 1


def keeps_first_rate(design: Design, options: Options) -> bool:
    """Say whether calibration only widens, as in a default fit with unit terms.

    The search for a rate is noisy, and a lower rate blurs the groups. With it, the
    estimates would depend on the seed.
    """
    return options.is_default and options.target == "groups" and bool(design.unit_terms)


def _group_counts(
    assumptions: Assumptions, n_groups: Any, max_groups: Any
) -> tuple[int, FloatArray | None]:
    """Return the most groups, and their prior unless there are exactly so many."""
    weights, n_known = assumptions.n_groups_prior, assumptions.n_known
    n_units, all_known = len(assumptions.known), assumptions.known.min() >= 0
    n_groups = check_n_groups(n_groups, ["auto"], n_units)
    if n_groups == "auto" and all_known:
        n_groups = n_known
    if isinstance(n_groups, int):
        most = n_groups
        where = (
            "here: it counts only when the number of groups is sampled, with "
            "n_groups='auto' and some units free of groups="
        )
        refuse(where, max_groups=max_groups, n_groups_prior=weights)
    elif weights is None:
        if max_groups is None:
            max_groups = min(max(_DEFAULT_MAX_GROUPS, 2 * n_known), n_units)
        most = check_group_count("max_groups", max_groups, n_units)
        weights = np.full(most, 1 / most)
    else:
        weights = np.trim_zeros(
            weights[: optional_count("max_groups", max_groups)], "b"
        )
        if not (most := len(weights)):
            raise PanelDataError(
                f"n_groups_prior= has no weight up to max_groups={max_groups}."
            )
    if most < n_known or (all_known and most > n_known):
        raise PanelDataError(
            f"groups= names {n_known} groups"
            f"{' and leaves no unit free' if all_known else ''}, which does not "
            f"fit {'' if weights is None else 'at most '}{most} groups."
        )
    check_size("Groups", most, _MOST_GROUPS, "Ask for fewer, or use GFE.")
    return most, weights


def _check_instruments(design: Design) -> None:
    if design.levels:
        raise PanelDataError(
            "loss='gmm' cannot take absorb=, as it uses each unit's own moments. GFE "
            "takes instruments= beside it."
        )
    if design.varying_periods or design.has_time_effects:
        raise PanelDataError(
            "loss='gmm' cannot take period effects: with a dummy for each period among "
            "its instruments, a unit's own moments are its residuals, and the loss is "
            "least squares again. Use a trend, or take out period means beforehand."
        )
    instruments = Instruments(design)
    names, needed = instruments.names, len(design.z_names + design.x_names)
    if len(names) < needed:
        raise PanelDataError(
            f"There are {len(names)} instruments ({', '.join(names)}) for {needed} "
            "coefficients. instruments= lists them all, exogenous regressors included."
        )
    if (spanned := first_collinear(instruments.root)) is not None:
        raise PanelDataError(
            f"The instrument {names[spanned]!r} is collinear with the others"
            f"{' and EntityEffects' if design.entity_effects else ''}. Remove it."
        )


def _finite_array(values: Any, option: str) -> FloatArray:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise PanelDataError(f"{option}= must hold finite numbers, not {values!r:.60}.")
    return array


def _check_terms(given: pd.Index, names: tuple[str, ...], option: str) -> None:
    if unknown := list(given.difference(names, sort=False)):
        raise PanelDataError(
            f"{option}= names {unknown[0]!r}, which is not a varying term."
            f"{suggestion(unknown[0], names)}"
        )
    if sorted(given) != sorted(names):
        raise PanelDataError(f"{option}= must name each of {list(names)} once.")


def _by_term(values: Any, names: tuple[str, ...], option: str) -> FloatArray:
    if isinstance(values, Mapping | pd.Series):
        values = pd.Series(values)
        _check_terms(values.index, names, option)
        values = values[list(names)]
    array = _finite_array(values, option)
    if array.shape not in ((), (len(names),)):
        raise PanelDataError(
            f"{option}= has shape {array.shape}, which does not fit the {len(names)} "
            f"varying terms {list(names)}."
        )
    return np.full(len(names), array)


def _read_cov(values: Any, names: tuple[str, ...]) -> FloatArray:
    if isinstance(values, pd.DataFrame):
        for given in values.axes:
            _check_terms(given, names, "prior_cov")
        values = values.loc[list(names), list(names)]
    labelled = isinstance(values, Mapping | pd.Series)
    cov = None if labelled else _finite_array(values, "prior_cov")
    if cov is None or cov.shape != (len(names),) * 2:
        cov = np.diag(_by_term(values, names, "prior_cov"))
    variances = np.diag(cov)
    if (variances > 0).all():
        correlation = cov / np.sqrt(np.outer(variances, variances))
        symmetric = np.allclose(correlation, correlation.T)
        if symmetric and np.linalg.eigvalsh(correlation)[0] > 1e-12:
            return cov
    raise PanelDataError("prior_cov= must be positive: a symmetric, definite matrix.")


def _read_weights(values: Any) -> FloatArray:
    if isinstance(values, Mapping | pd.Series):
        values = pd.Series(values)
        if values.index.dtype.kind not in "iu" or values.index.min() < 1:
            raise PanelDataError("n_groups_prior= must be keyed by 1, 2, 3, ...")
        values = values.reindex(range(1, values.index.max() + 1), fill_value=0)
    weights = _finite_array(values, "n_groups_prior")
    if weights.ndim != 1 or (weights < 0).any() or not weights.any():
        raise PanelDataError(
            "n_groups_prior= must list a weight for 1, 2, 3, ... groups: "
            "none negative, and not all zero."
        )
    return np.trim_zeros(weights, "b") / weights.sum()


def _read_graph(design: Design, graph: Any) -> tuple[IntArray, FloatArray]:
    """Return the distinct pairs of unit codes, and their weights."""
    try:
        if not isinstance(graph, pd.DataFrame):
            graph = [(*edge, 1.0) if len(edge) == 2 else tuple(edge) for edge in graph]
        table = pd.DataFrame(graph)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if table.shape[1] not in (2, 3) or table.empty:
        raise PanelDataError(
            "graph= must list edges: (unit, unit) or (unit, unit, weight), as tuples "
            "or as the rows of a frame. It cannot be an adjacency matrix."
        )
    weights = np.ones(len(table))
    if table.shape[1] == 3:
        weights = _finite_array(table.iloc[:, 2].tolist(), "graph")
    if (weights < 0).any():
        raise PanelDataError(f"graph= has the negative weight {weights.min():g}.")
    ends = frames.normalise(pd.concat([table.iloc[:, 0], table.iloc[:, 1]]), "graph")
    codes, labels = factorize(ends)
    units = np.append(match_labels(design.units, labels), -1)[codes]
    if (units < 0).any():
        raise PanelDataError(
            f"graph= names {ends.iloc[units.argmin()]}, which is not among the units "
            "that have a complete row. Remove its edges."
        )
    pairs = np.sort(units.reshape(2, -1).T, axis=1)
    between = pairs[:, 0] != pairs[:, 1]  # a loop is the same under every partition
    pairs, weights = pairs[between], weights[between]
    edges, first, inverse = np.unique(
        pairs, return_index=True, return_inverse=True, axis=0
    )
    differs = weights != weights[first][inverse.ravel()]
    if differs.any():
        one, other = design.units[pairs[differs.argmax()]]
        raise PanelDataError(f"graph= gives the edge ({one}, {other}) two weights.")
    return edges.astype(np.intp), weights[first]
