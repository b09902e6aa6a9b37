"""Jobs that have no peer. They use public names alone, and so run on any commit."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import grouppanel as gp
from tests.benchmarks.harness import timed
from tests.benchmarks.resources import WIDE, Case, measure

WAGES = "lwage ~ union + exper + (1 + union | nr)"


def resample_seconds(model, n_jobs):
    """Return the time of 200 resamples of a default fit."""
    res = model.from_formula(WAGES, gp.datasets.load("wages"), time="year").fit()
    job = partial(res.bootstrap, 200, n_jobs=n_jobs, progress=False)
    return timed(job, repeat=3, warm_up=False)[0]


def quasibayes_on_wages(formula=WAGES, seeds=range(5), **options):
    """Return each seed's seconds and least bulk ESS in a default fit.

    Chains that have not mixed run again, four times as long. The seed decides that, so
    one seed can mislead about both the time and the effective draws.
    """
    wages = gp.datasets.load("wages")

    def sample(seed, **further):
        model = gp.QuasiBayesGrouped.from_formula(formula, wages)
        results = model.fit(seed=seed, progress=False, **options | further)
        return results, results.bse

    rows = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sample(0, learning_rate=4.0, draws=50, burn=10, thin=1)  # imports ArviZ
        for seed in seeds:
            seconds, (results, _) = timed(partial(sample, seed), 1, warm_up=False)
            rows[seed] = seconds, results.diagnostics["ess_bulk"].min()
    return pd.DataFrame(rows, index=["seconds", "least_ess"]).T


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


def resamples():
    print("| 200 resamples | One thread | Two threads | Ratio |\n|---|--:|--:|--:|")
    for model in (gp.MixedCoefREML, gp.GFE):
        one, two = (resample_seconds(model, n_jobs) for n_jobs in (1, 2))
        print(f"| {model.__name__} | {one:.3g} s | {two:.3g} s | {one / two:.2f} |")


def sampler():
    seconds, least_ess = (found := quasibayes_on_wages()).sum()
    print(found.round(1).T.to_string())
    print(f"Effective draws a second: {least_ess / seconds:.0f}")


def wide():
    print("| 50 regressors, 200,000 rows | Time | Peak memory |\n|---|--:|--:|")
    for name, assumed in (("GFE", {}), ("MixedCoefREML", {"variance": "unit"})):
        case = Case(name, f"{WIDE} + (1 + x0 | id)", assumed, regressors=50)
        seconds, peak, columns = measure(case, 20_000)
        print(f"| {name} {assumed or ''} | {seconds:.3g} s | {peak / columns:.1f} |")


def install():
    print(f"Install from source: {install_seconds():.0f} s")


TABLES = {table.__name__: table for table in (resamples, sampler, wide, install)}
