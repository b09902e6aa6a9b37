"""Workers, Dask, progress and Ctrl-C."""

import io
import os
import signal
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

from grouppanel import _parallel
from grouppanel._parallel import (
    check_interrupt,
    count_workers,
    run_tasks,
    single_threaded_blas,
)
from tests.common import clean_panel, fit

JOBS = {
    "starts": ("GFE", {"method": "joint", "n_groups": 3}),
    "resamples": ("GFE", {"cov_type": "bootstrap", "n_boot": 6}),
    "search over groups": (
        "GRE",
        {"n_groups": "icl", "max_groups": 3, "n_starts": 150},
    ),
    "chains and calibration": (
        "QuasiBayesGrouped",
        {"learning_rate": "calibrate", "n_boot": 20},
    ),
}


def run(job, n_jobs):
    name, options = JOBS[job]
    return fit(
        name, clean_panel(), fit_options={**options, "n_jobs": n_jobs, "seed": 5}
    )


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as c, Client(c) as client:
        yield client


def tasks_done(client):
    return sum(
        client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    )


@pytest.mark.xdist_group("dask")
@pytest.mark.parametrize("job", JOBS)
def test_threads_and_dask_give_the_serial_result(cluster, job):
    serial, threaded, before = run(job, 1), run(job, 2), tasks_done(cluster)
    with joblib.parallel_config(backend="dask"):
        remote = run(job, -1)
    assert tasks_done(cluster) > before
    for res in (threaded, remote):
        assert res.groups.equals(serial.groups)
        assert res.params.equals(serial.params) and res.bse.equals(serial.bse)


@pytest.mark.xdist_group("dask")
def test_bootstrap_on_dask(cluster, reference):
    with joblib.parallel_config(backend="dask"):
        remote = reference.bootstrap(4)
    assert remote.draws.equals(reference.bootstrap(4, n_jobs=1).draws)


def test_the_multiprocessing_backend_gives_the_serial_result(data):
    res, statistic = fit("GFE", data), lambda r: 2 * r.params
    with joblib.parallel_config(backend="multiprocessing"):
        remote = res.bootstrap(3, statistic, n_jobs=2)
    assert remote.draws.equals(res.bootstrap(3, statistic, n_jobs=1).draws)


def test_joblibs_configuration_sets_the_default_number_of_workers():
    with joblib.parallel_config(n_jobs=1):
        threads = run_tasks(lambda *_: threading.get_ident(), range(4), seed=0)
        assert set(threads) == {threading.get_ident()}
        assert count_workers(3) == 3
    with joblib.parallel_config(n_jobs=5, prefer="threads"):
        assert count_workers(-1) == 5
    with joblib.parallel_config(prefer="threads"):
        assert count_workers(-1) == joblib.cpu_count()


def blas_threads(*_):
    return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set the limit from a thread that ends, so that no thread is in control of it."""
    with ThreadPoolExecutor(1) as thread:
        limiter = thread.submit(threadpool_limits, 2, "blas").result()
    if blas_threads() != {2}:
        pytest.skip("this BLAS has a limit for each thread, or none")
    yield
    with ThreadPoolExecutor(1) as thread:
        thread.submit(limiter.restore_original_limits).result()


def test_tasks_get_one_blas_thread_and_the_limit_is_lifted(two_blas_threads):
    assert run_tasks(blas_threads, range(3), seed=0, n_jobs=2) == [{1}] * 3
    assert blas_threads() == {2}


def test_after_a_fit_another_thread_can_set_its_limits(two_blas_threads, data):
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    fit("GFE", data)
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(limited).result() == {1}
    assert blas_threads() == {2}


def test_overlapping_fits_lift_the_limit_when_the_last_ends(two_blas_threads):
    with ThreadPoolExecutor(1) as thread:
        with single_threaded_blas:
            thread.submit(single_threaded_blas.__enter__).result()
        during = blas_threads()
        thread.submit(single_threaded_blas.__exit__).result()
    assert (during, blas_threads()) == ({1}, {2})


def test_a_limit_that_is_each_threads_own_is_set_in_each(monkeypatch):
    class Mkl(threading.local):
        num_threads = 4

        def set_num_threads(self, n):
            self.num_threads = n

    mkl = Mkl()
    monkeypatch.setattr(_parallel, "_blas_libraries", lambda own: [mkl] * own)
    assert run_tasks(lambda *_: mkl.num_threads, range(4), seed=0, n_jobs=2) == [1] * 4
    assert mkl.num_threads == 4


def test_a_failed_task_stops_the_others():
    started, stopped = threading.Event(), threading.Event()

    def task(number, _):
        if number == 0:
            started.wait(20)
            raise ZeroDivisionError
        started.set()
        try:
            for _ in range(2000):
                time.sleep(0.01)
                check_interrupt()
        except BaseException:
            stopped.set()
            raise

    with pytest.raises(ZeroDivisionError):
        run_tasks(task, range(2), seed=0, n_jobs=2)
    assert stopped.wait(20)


@pytest.mark.parametrize("where", ["terminal", "notebook", "file"])
def test_progress_shows_only_to_a_person(monkeypatch, where):
    screen = io.StringIO()
    screen.isatty = lambda: where == "terminal"
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_parallel, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.delitem(sys.modules, "ipywidgets", raising=False)
    if where == "notebook":
        shell = types.SimpleNamespace(kernel=object())
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
    run_tasks(
        lambda *_: None, range(3), seed=0, n_jobs=1, progress="auto", label="Starts"
    )
    assert ("Starts" in screen.getvalue()) == (where != "file")


ENDLESS = """
import grouppanel as gp
wages = gp.datasets.load("wages")
formula = "lwage ~ union + exper + (1 + union | nr)"
for n_jobs in (1, 2):
    for name, options in [
        ("GFE", dict(method="joint", n_groups=40, n_starts=20_000)),
        ("GRE", dict(n_groups=8, n_starts=20_000)),
        ("QuasiBayesGrouped", dict(n_groups=3, learning_rate=1.0, burn=10**9)),
    ]:
        model = getattr(gp, name).from_formula(formula, wages)
        try:
            print("started", flush=True)
            model.fit(n_jobs=n_jobs, **options)
        except KeyboardInterrupt:
            print("stopped", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_fits_that_would_run_for_hours():
    script = "import signal; signal.signal(2, signal.default_int_handler)" + ENDLESS
    path = {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | path,
    ) as child:
        watchdog = threading.Timer(120, child.kill)
        watchdog.start()
        try:
            for _ in range(6):
                assert child.stdout.readline() == "started\n"
                time.sleep(0.7)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "stopped\n"
            assert child.wait() == 0
        finally:
            watchdog.cancel()
            child.kill()
