"""The leave-out decomposition beside hdfe-stream's, and the install from source."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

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


def against_hdfe_stream(sizes=(200_000, 1_000_000), n_peer_seeds=8):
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


def install_seconds(source=Path(__file__).parents[2]):
    """Time ``pip install`` of a clean copy of a git checkout, without dependencies."""
    listing = subprocess.run(
        ["git", "ls-files", "-z"], cwd=source, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as scratch:
        copy, target = Path(scratch, "copy"), Path(scratch, "installed")
        for name in os.fsdecode(listing.stdout).split("\0")[:-1]:
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(Path(source, name), copy / name)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
        start = time.perf_counter()
        subprocess.run([*pip, "--target", target, copy], check=True)
        return time.perf_counter() - start


JOBS = [against_hdfe_stream]
