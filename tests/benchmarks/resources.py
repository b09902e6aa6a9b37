"""How time and memory grow with the data, what a second thread gives, and import time.

Each measurement of memory runs in a process of its own, and needs Linux or macOS.
"""

import multiprocessing
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import grouppanel as gp
from tests.benchmarks.harness import timed

SLOPES = "y ~ x0 + x1 + x2 + (1 + x0 | id)"
PATHS = "y ~ x0 + x1 + x2 + (0 + C(t) | id)"
LEVELS = "y ~ x0 + x1 + x2 + (1 | id)"
WIDE = "y ~ " + " + ".join(f"x{j}" for j in range(50))
THREE = {"n_groups": 3}
MIXTURE = {"n_groups": 3, "method": "mixture"}
SHORT_CHAINS = {"n_groups": 3, "learning_rate": 0.5, "draws": 200, "burn": 100}


@dataclass(frozen=True)
class Case:
    model: str
    formula: str = SLOPES
    assume: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    periods: int = 10
    regressors: int = 3

    def panel(self, n_units):
        data = self._panel(n_units)
        if "absorb" in self.assume:
            rng = np.random.default_rng(1)
            data["level"] = rng.integers(len(data) // 100, size=len(data))
            for name in data.columns.intersection(["worker_effect", "firm_effect"]):
                del data[name]
        return data

    def _panel(self, n_units):
        """Three groups, made column by column so that making it sets no peak."""
        if self.model == "WorkerFirmGFE":
            workers = n_units * self.periods // 2
            return gp.datasets.simulate_worker_firm(workers // 25, 20, workers // 5)
        rng = np.random.default_rng(0)
        shape = (n_units, self.periods)
        group = rng.integers(3, size=(n_units, 1)) - 1.0
        x = {f"x{j}": rng.normal(size=shape) for j in range(self.regressors)}
        y = x["x0"] * (0.3 * group + 0.1 * rng.normal(size=group.shape))
        y += 1.5 * group + 0.3 * rng.normal(size=group.shape)
        y += 0.3 * x["x1"]
        family = self.assume.get("family", self.assume.get("loss"))
        if family == "poisson":
            y = rng.poisson(np.exp(y)).astype(float)
        else:
            y += rng.normal(size=shape)
        if family in ("logit", "probit"):
            y = (y > 0).astype(float)
        columns = {name: values.ravel() for name, values in {"y": y, **x}.items()}
        columns["id"] = np.repeat(np.arange(n_units), self.periods)
        columns["t"] = np.tile(np.arange(self.periods), n_units)
        return pd.DataFrame(columns, copy=False)

    def run(self, data, **options):
        """Go from the frame to the printed summary."""
        time_column = "t" if "t" in data else "year"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gp.PanelWarning)
            model = getattr(gp, self.model).from_formula(
                self.formula, data, time=time_column, **self.assume
            )
            res = model.fit(**self.fit, **options)
            str(res.summary())
        return res


def _peak_bytes():
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:  # ru_maxrss would start at the parent's
        return 1024 * int(next(row for row in status if "VmHWM" in row).split()[1])


def _measure(case, n_units, repeat):
    case.run(case.panel(200))  # loads the modules that a fit needs
    before = _peak_bytes()
    data = case.panel(n_units)
    seconds, _ = timed(lambda: case.run(data) and None, repeat, warm_up=False)
    return seconds, _peak_bytes() - before, data.memory_usage(index=False).sum()


def measure(case, n_units, repeat=1):
    """Return seconds, the rise in peak memory with the frame, and the frame's size."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, case, n_units, repeat).result()


WORKERS = Case("WorkerFirmGFE", "lwage ~ (1 | worker) + (1 | firm)")
SCALING = {
    "MixedCoefREML": (Case("MixedCoefREML"), 30_000),
    "MixedCoefREML, unit variances": (
        Case("MixedCoefREML", assume={"variance": "unit"}),
        10_000,
    ),
    "GFE": (Case("GFE"), 10_000),
    "GFE, joint, 3 groups": (Case("GFE", fit={"method": "joint", **THREE}), 10_000),
    "GFE, logit": (Case("GFE", LEVELS, {"family": "logit"}), 10_000),
    "GFE, Poisson": (Case("GFE", LEVELS, {"family": "poisson"}), 10_000),
    "GFE, mixture, 3 groups": (Case("GFE", fit=MIXTURE), 10_000),
    "GFE, paths": (Case("GFE", PATHS), 1_000),
    "WorkerFirmGFE": (WORKERS, 10_000),
    "GRE, 3 groups": (Case("GRE", fit=THREE), 5_000),
    "GRE, mixture, 3 groups": (Case("GRE", fit=MIXTURE), 5_000),
    "GRE, AR(1), 3 groups": (Case("GRE", PATHS, {"cov": "ar1"}, THREE), 2_000),
    "GRE, logit, 3 groups": (Case("GRE", LEVELS, {"family": "logit"}, THREE), 500),
    "GRE, Poisson, 3 groups": (
        Case("GRE", LEVELS, {"family": "poisson"}, THREE),
        2_000,
    ),
    "QuasiBayesGrouped, 3 groups": (Case("QuasiBayesGrouped", fit=THREE), 300),
    "QuasiBayesGrouped, logit, short chains": (
        Case("QuasiBayesGrouped", LEVELS, {"loss": "logit"}, SHORT_CHAINS),
        500,
    ),
}


def scaling():
    print(
        "| Model | Units | Time | At ten times the units | Time ratio | Memory ratio |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name, (case, n_units) in SCALING.items():
        small, large = measure(case, n_units, 3), measure(case, 10 * n_units)
        print(
            f"| {name} | {n_units:,} | {small[0]:.2f} s | {large[0]:.2f} s "
            f"| {large[0] / small[0]:.1f} | {large[1] / max(small[1], small[2]):.1f} |",
            flush=True,
        )


def _large_cases():
    fits = {
        "MixedCoefREML": {},
        "GFE": {},
        "GRE": THREE,
        "QuasiBayesGrouped": SHORT_CHAINS,
    }
    for model, fit in fits.items():
        yield f"{model}, 3 regressors", Case(model, fit=fit), 1_000_000
    yield "WorkerFirmGFE, 2 periods", WORKERS, 1_000_000
    for model, fit in fits.items():
        case = Case(model, f"{WIDE} + (1 + x0 | id)", fit=fit, regressors=50)
        yield f"{model}, 50 regressors", case, 20_000
    for model, fit in list(fits.items())[1:]:
        assume = {"cov": "ar1"} if model == "GRE" else {}
        case = Case(model, PATHS, assume, {**fit, **THREE}, periods=40)
        yield f"{model}, 40 period effects", case, 5_000


def _absorbing_cases():
    absorb, by_unit = {"absorb": "level"}, {"method": "fixed-effects"}
    for family in ("gaussian", "poisson", "logit"):
        assume = absorb | {"family": family}
        yield (
            f"GFE, {family}, fixed effects",
            Case("GFE", LEVELS, assume, by_unit),
            100_000,
        )
    yield "GFE, default", Case("GFE", LEVELS, absorb), 100_000
    yield "GFE, two-step, 3 groups", Case("GFE", LEVELS, absorb, THREE), 100_000
    for method in ("auto", "two-step"):
        case = replace(WORKERS, assume=absorb, fit={"method": method})
        yield f"WorkerFirmGFE, {method}", case, 100_000


def absorbed():
    """Print the memory of a million rows with 10,000 absorbed levels."""
    memory(_absorbing_cases)


def memory(cases=_large_cases):
    print("| Model | Rows | Time | Columns used | Peak, with the frame | Ratio |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, case, n_units in cases():
        seconds, peak, columns = measure(case, n_units)
        print(
            f"| {name} | {n_units * case.periods:,} | {seconds:.1f} s "
            f"| {columns / 1e6:,.0f} MB | {peak / 1e6:,.0f} MB "
            f"| {peak / columns:.1f} |",
            flush=True,
        )


THREADS = {
    "GFE, joint, 16 starts": (
        Case("GFE", PATHS, fit={"method": "joint", "n_groups": 8, "n_starts": 16}),
        1_000,
    ),
    "GFE, 40 resamples": (
        Case("GFE", fit={"n_groups": 10, "cov_type": "bootstrap", "n_boot": 40}),
        5_000,
    ),
    "GRE, 20 starts": (Case("GRE", fit={"n_groups": 5, "n_starts": 20}), 5_000),
    "GRE, 100 starts": (Case("GRE", fit={"n_groups": 5, "n_starts": 100}), 5_000),
    "QuasiBayesGrouped, chains and calibration": (
        Case("QuasiBayesGrouped", fit=THREE),
        1_000,
    ),
}


def threads():
    print("| Work | Units | One thread | Two threads | Ratio |")
    print("|---|--:|--:|--:|--:|")
    for name, (case, n_units) in THREADS.items():
        case.run(case.panel(50))  # loads the modules that a fit needs
        data = case.panel(n_units)
        (two, found), (one, expected) = (
            timed(lambda n=n, c=case, d=data: c.run(d, n_jobs=n), 1, warm_up=False)
            for n in (2, 1)
        )
        if not found.params.equals(expected.params):
            raise RuntimeError(f"{name}: the result depends on n_jobs")
        print(
            f"| {name} | {n_units:,} | {one:.2f} s | {two:.2f} s | {one / two:.2f} |",
            flush=True,
        )


def imports():
    seconds = {"grouppanel": [], "pandas, formulaic, scipy.stats": []}
    for _ in range(5):
        for modules, taken in seconds.items():
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
            taken.append(time.perf_counter() - start)
    print("| Import | Time |\n|---|--:|")
    for modules, taken in seconds.items():
        print(f"| `{modules}` | {statistics.median(taken):.2f} s |")


COMPARED = (
    "MixedCoefREML",
    "GFE, joint, 3 groups",
    "GRE, 3 groups",
    "GRE, logit, 3 groups",
    "GRE, Poisson, 3 groups",
)


def comparison():
    """What the test against fixed effects adds to a fit and its summary."""
    print("| Model | Units | Fit and summary | Of which fixed effects | Share |")
    print("|---|--:|--:|--:|--:|")
    for name, (case, n_units) in SCALING.items():
        if name not in COMPARED:
            continue
        data = case.panel(n_units)
        whole, res = timed(lambda c=case, d=data: c.run(d), 3)
        test, _ = timed(res._fixed_effects, 3)
        print(
            f"| {name} | {n_units:,} | {whole:.2f} s | {test:.2f} s "
            f"| {test / whole:.0%} |",
            flush=True,
        )


TABLES = {
    "scaling": scaling,
    "memory": memory,
    "absorbed": absorbed,
    "threads": threads,
    "imports": imports,
    "comparison": comparison,
}
