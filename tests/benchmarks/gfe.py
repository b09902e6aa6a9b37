"""GFE beside scikit-learn's k-means, and beside groupedpaneldatamodels."""

import contextlib
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd

import grouppanel as gp
from tests.benchmarks.harness import Comparison, PeerMissing, timed
from tests.replications import democracy


def continuous_panel(n_units: int, n_periods: int = 10) -> pd.DataFrame:
    """Return a panel whose unit effect is correlated with three regressors' means."""
    rng = np.random.default_rng(0)
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    alpha = rng.normal(size=n_units)
    means = 0.5 * alpha + rng.normal(size=(3, n_units))
    x = means[:, unit] + rng.normal(size=(3, len(unit)))
    y = alpha[unit] + np.array([1.0, -0.5, 0.25]) @ x + rng.normal(size=len(unit))
    return pd.DataFrame(
        {"id": unit, "t": time, "y": y, "x1": x[0], "x2": x[1], "x3": x[2]}
    )


def two_step() -> list[Comparison]:
    try:
        from sklearn.cluster import KMeans
    except ImportError as error:
        raise PeerMissing("scikit-learn") from error
    panel = continuous_panel(50_000)
    formula = "y ~ x1 + x2 + x3 + (1 | id)"
    ours, res = timed(lambda: gp.GFE.from_formula(formula, panel, time="t").fit(20), 3)
    moments = res.moments.to_numpy()
    peer, found = timed(
        lambda: KMeans(20, n_init=10, random_state=0).fit(moments), 3, False
    )
    excess = res.classification_loss / (found.inertia_ / len(moments)) - 1
    return [
        Comparison(
            "Two-step GFE, 50,000 units x 10, four moments, 20 groups",
            "scikit-learn, KMeans(n_init=10) alone",
            ours,
            peer,
            1.5,
            excess <= 0.002,
            f"our k-means loss is {excess:+.2%} from theirs",
        )
    ]


def joint() -> list[Comparison]:
    try:
        from groupedpaneldatamodels import GroupedFixedEffects
    except ImportError as error:
        raise PeerMissing("groupedpaneldatamodels") from error
    if "GROUPPANEL_REFERENCE_DATA" not in os.environ:
        raise PeerMissing("the democracy data in $GROUPPANEL_REFERENCE_DATA")
    folder = Path(os.environ["GROUPPANEL_REFERENCE_DATA"])
    panel = pd.read_csv(folder / "democracy.csv").sort_values(["country", "year"])
    targets = democracy.best_known(democracy.load(folder)[1])

    def every_count():
        model = gp.GFE.from_formula(democracy.FORMULA, panel, time="year")
        return np.array([model.fit(G, method="joint").ssr for G in targets.index])

    # The peer's call with common slopes fails, so it is timed with slopes by group.
    y = panel["democracy"].to_numpy().reshape(90, 7, 1)
    x = panel[["lag_democracy", "lag_income"]].to_numpy().reshape(90, 7, 2)

    def peer_fit(n_starts=100):
        with contextlib.redirect_stdout(io.StringIO()):
            return GroupedFixedEffects(y, x, 4, random_state=0).fit(
                gfe_iterations=n_starts
            )

    ours, objectives = timed(every_count, 3, False)
    peer_fit(2)  # warm up
    peer, fitted = timed(peer_fit, 1, False)
    slopes = "democracy ~ (0 + C(year) + lag_democracy + lag_income | country)"
    alike = gp.GFE.from_formula(slopes, panel, time="year")
    ours_alike, res = timed(lambda: alike.fit(4, method="joint"), 3, False)
    labels = np.empty(90, dtype=int)
    for group, members in fitted.params["g"].items():
        labels[members] = group
    theirs = alike.fit(groups=labels).ssr
    reached = int((objectives < targets + 6e-4).sum())
    name = "groupedpaneldatamodels, one fit: G = 4, group slopes, 100 starts"
    return [
        Comparison(
            "Joint GFE, democracy data, every G from 1 to 15",
            name,
            ours,
            peer,
            1.0,
            reached == 15,
            f"{reached} of 15 at the best known objective",
        ),
        Comparison(
            "Joint GFE, democracy data, 4 groups, group slopes",
            name,
            ours_alike,
            peer,
            None,
            res.ssr <= theirs + 1e-9,
            f"objective {res.ssr:.4f}; that of the peer's partition is {theirs:.4f}",
        ),
    ]


JOBS = [two_step, joint]
