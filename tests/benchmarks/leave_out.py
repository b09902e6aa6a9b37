"""The leave-out decomposition beside hdfe-stream's."""

import warnings

import numpy as np

import grouppanel as gp
from tests.benchmarks.harness import Comparison, PeerMissing, timed
from tests.workerfirm.markets import market, model

PARTS = {"var_worker": "var(alpha)", "var_firm": "var(psi)", "cov": "cov(psi, alpha)"}
ROWS_PER_FIRM = 50


def simulate(n_rows):
    """Five years in firms of unequal size; 15% of the workers move each year."""
    n_firms = n_rows // ROWS_PER_FIRM
    data = market(n_firms, 10, 5, 0.15, size_spread=0.7, heteroskedastic=True)
    return data[["worker", "year", "firm", "x", "lwage"]]


def fit(data, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.PanelWarning)
        res = model(data).fit(method="leave-out", seed=seed, progress=False)
    return res.nobs, res.decomposition[list(PARTS)].to_numpy()


def fit_peer(data, seed):
    """Its defaults leave out a match, with 250 draws. Wages are centred as ours are."""
    import hdfe_stream

    found = hdfe_stream.leave_out_kss(
        "lwage ~ x | worker + firm",
        data,
        seed=seed,
        centering="weighted",
        verbose=False,
    )
    return found.n_obs, np.array([found.leave_out[name] for name in PARTS.values()])


def over_seeds(function, data, n_seeds):
    """Return the median seconds, the rows used, and each seed's components."""
    runs = [timed(lambda s=s: function(data, s), 1, False) for s in range(n_seeds)]
    seconds, results = zip(*runs, strict=True)
    return np.median(seconds), results[0][0], np.array([each[1] for each in results])


def against_hdfe_stream(sizes=(200_000, 1_000_000), n_peer_seeds=4):
    """Each program's projection error is the spread of its answers over seeds."""
    try:
        import hdfe_stream  # noqa: F401
        import polars
    except ImportError as error:
        raise PeerMissing("hdfe-stream") from error
    warm_up = simulate(sizes[0])  # the peer compiles what a panel of this size needs
    fit(warm_up, 0), fit_peer(polars.from_pandas(warm_up), 0)
    rows = []
    for n_rows in sizes:
        data = simulate(n_rows)
        ours, nobs, found = over_seeds(fit, data, 10)
        peer, n_obs, theirs = over_seeds(
            fit_peer, polars.from_pandas(data), n_peer_seeds
        )
        error, their_error = (
            np.sqrt(each.var(axis=0, ddof=1).mean()) for each in (found, theirs)
        )
        gap = np.abs(found.mean(axis=0) - theirs.mean(axis=0)).max()
        agrees = bool(nobs == n_obs and error <= their_error and gap < 4 * their_error)
        check = (
            f"components within {gap:.0e}; projection error {error:.0e}, "
            f"the peer's {their_error:.0e}"
        )
        job = f"Leave-out, {n_rows:,} rows"
        rows.append(Comparison(job, "hdfe-stream", ours, peer, 10, agrees, check))
    return rows


JOBS = [against_hdfe_stream]
