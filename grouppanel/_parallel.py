"""One runner for starts, chains, resamples and passes over the units.

Each task gets its own random stream and one BLAS thread, and outcomes come back in
order, so a result depends on the seed alone: not on `n_jobs`, nor on the backend.
"""

import os
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from functools import cache, partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from grouppanel._errors import PanelDataError, check_choice, check_count
from grouppanel._typing import Progress, Seed

_Task = TypeVar("_Task")
_Outcome = TypeVar("_Outcome")

_SECONDS_BEFORE_BAR = 0.5
_LARGEST_BUNDLE = 8
_BATCHES_PER_THREAD = 4  # the fewest that repay starting one
_MOST_THREADS_FOR_BATCHES = 4  # beyond which they wait on each other's Python


class _Cancelled(BaseException):
    """Unwinds a worker thread whose run was interrupted."""


class _StopFlag:
    """Tells threads to stop. A copy in another process is never set."""

    is_set = False


class _ThreadState(threading.local):
    stop: _StopFlag | None = None


_thread = _ThreadState()


def check_interrupt() -> None:
    """Stop here after Ctrl-C. Long loops call this a few times a second.

    Entering a Python function runs the main thread's signal handlers; other threads
    never see the signal, and read their run's flag instead.
    """
    if _thread.stop is not None and _thread.stop.is_set:
        raise _Cancelled


def check_seed(seed: Seed) -> Seed:
    """Return the option, or refuse it."""
    if isinstance(seed, np.random.Generator):
        return seed
    return check_count("seed", seed, minimum=0)


def make_rng(seed: Seed) -> np.random.Generator:
    """Return the generator that `seed` stands for."""
    return np.random.default_rng(check_seed(seed))


def check_n_jobs(n_jobs: int) -> int:
    """Return the option, or refuse it."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise PanelDataError(
            f"n_jobs={n_jobs!r} must be a number of workers, or -1 for every core."
        )
    return n_jobs


def count_workers(n_jobs: int) -> int:
    """Return how many tasks run at once: one, inside a task of another run."""
    if check_n_jobs(n_jobs) == 1 or _thread.stop is not None:
        return 1
    from joblib.parallel import effective_n_jobs, get_active_backend

    if n_jobs == -1:  # the default yields to parallel_config(n_jobs=...)
        # joblib reports one job wherever a hint has it choose threads.
        n_jobs = get_active_backend(prefer=None, require=None)[1] or -1
    return max(1, int(effective_n_jobs(n_jobs)))


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy loads a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _blas_libraries(per_thread: bool) -> list[Any]:
    """Return the libraries whose limit is each thread's own, or else the process's."""

    def is_per_thread(library: Any) -> bool:
        layer = getattr(library, "threading_layer", None)
        return (library.internal_api, layer) == ("openblas", "openmp") or (
            library.internal_api == "mkl"
        )

    return [
        each for each in _blas().lib_controllers if is_per_thread(each) == per_thread
    ]


def _set_threads(library: Any, n_threads: int) -> None:
    # threadpoolctl 3.8 lets only the first thread that set a limit set another, until
    # that thread leaves a `with` block. So leave one, which itself limits nothing.
    with _blas().select(user_api=[]).limit():
        library.set_num_threads(n_threads)


class _BlasLimit:
    """Holds libraries to one thread, for as long as anyone has acquired it."""

    def __init__(self, per_thread: bool) -> None:
        self._per_thread = per_thread
        self._lock = threading.Lock()
        self._holders = 0
        self._found: list[tuple[Any, int]] = []

    def acquire(self) -> None:
        with self._lock:
            if self._holders == 0:
                libraries = _blas_libraries(self._per_thread)
                limits = [(each, each.num_threads or 1) for each in libraries]
                self._found = [(each, limit) for each, limit in limits if limit > 1]
                for library, _ in self._found:
                    _set_threads(library, 1)
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            for library, limit in self._found if self._holders == 0 else ():
                if library.num_threads == 1:  # else the user has set it since
                    _set_threads(library, limit)


class _SingleThreadedBlas(threading.local):
    """Holds BLAS to one thread, and then leaves its limits as it found them."""

    _of_process = _BlasLimit(per_thread=False)

    def __init__(self) -> None:
        self._of_thread = _BlasLimit(per_thread=True)

    def __enter__(self) -> None:
        self._of_process.acquire()
        self._of_thread.acquire()

    def __exit__(self, *exception: object) -> None:
        self._of_thread.release()
        self._of_process.release()


single_threaded_blas: AbstractContextManager[None] = _SingleThreadedBlas()


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(
    total: int | None, label: str, progress: Progress
) -> Iterator[Callable[..., object]]:
    """Yield ``advance(n=1)``, which moves a bar if one is to be shown."""
    check_choice("progress", progress, ("auto", True, False))
    shown = _someone_is_watching() if progress == "auto" else progress
    if not shown or _thread.stop is not None:
        yield lambda n=1: None
        return
    if "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm
    else:  # tqdm.auto warns in a notebook without widgets
        from tqdm import tqdm

    delay = _SECONDS_BEFORE_BAR if progress == "auto" else 0
    with tqdm(total=total, desc=label, leave=False, delay=delay) as bar:
        yield bar.update


def _run_one(call: Callable[[], _Outcome], stop: _StopFlag) -> _Outcome:
    outer = _thread.stop
    _thread.stop = outer or stop
    try:
        check_interrupt()
        with single_threaded_blas:
            return call()
    finally:
        _thread.stop = outer


def _bundles(
    calls: Sequence[Callable[[], _Outcome]], n_workers: int
) -> Iterator[Callable[[], list[_Outcome]]]:
    """Join many calls into fewer, as each that ends takes the GIL from the workers.

    The last stay single, so that the workers finish together.
    """

    def run_all(bundle: Sequence[Callable[[], _Outcome]]) -> list[_Outcome]:
        outcomes = []
        for call in bundle:
            check_interrupt()
            outcomes.append(call())
        return outcomes

    first = 0
    while first < len(calls):
        size = min(1 + (len(calls) - first) // (8 * n_workers), _LARGEST_BUNDLE)
        yield partial(run_all, calls[first : first + size])
        first += size


def _run(
    calls: Sequence[Callable[[], _Outcome]], n_workers: int, on_joblib: bool = False
) -> Generator[_Outcome, None, None]:
    """Yield the calls' outcomes in order. Leaving early stops those that still run."""
    stop, pool = _StopFlag(), None
    run = partial(_run_one, stop=stop)
    try:
        if n_workers <= 1:
            yield from map(run, calls)
        elif on_joblib:
            yield from _run_on_joblib([partial(run, call) for call in calls], n_workers)
        else:
            pool = ThreadPoolExecutor(n_workers)
            for outcomes in pool.map(run, _bundles(calls, n_workers)):
                yield from outcomes
    finally:
        stop.is_set = True
        if pool is not None:
            pool.shutdown(wait=False, cancel_futures=True)


def _run_on_joblib(
    calls: Sequence[Callable[[], _Outcome]], n_workers: int
) -> Iterable[_Outcome]:
    from joblib import Parallel, delayed, wrap_non_picklable_objects
    from joblib.parallel import get_active_backend

    if get_active_backend()[0].supports_return_generator:
        return Parallel(n_workers, return_as="generator")(delayed(c)() for c in calls)
    # "multiprocessing" returns all at once, and by itself cannot send a lambda.
    sendable = (wrap_non_picklable_objects(c, keep_wrapper=False) for c in calls)
    return Parallel(n_workers)((call, (), {}) for call in sendable)


def _user_chose_a_backend() -> bool:
    from joblib.parallel import ThreadingBackend, get_active_backend

    return not isinstance(get_active_backend(prefer="threads")[0], ThreadingBackend)


def _with_stream(
    function: Callable[[_Task, np.random.Generator], _Outcome],
    task: _Task,
    entropy: list[int],
    number: int,
) -> _Outcome:
    stream = np.random.SeedSequence(entropy, spawn_key=(number,))
    return function(task, np.random.default_rng(stream))


def run_tasks(
    function: Callable[[_Task, np.random.Generator], _Outcome],
    tasks: Iterable[_Task],
    *,
    seed: Seed,
    n_jobs: int = -1,
    progress: Progress = False,
    label: str = "",
) -> list[_Outcome]:
    """Return ``function(task, rng)`` for each task, in the tasks' order.

    The same int `seed` gives the same streams at every call, which serves for common
    random numbers; a Generator moves on. Under a process or Dask backend `function`
    is pickled, so it must return its work and change nothing that it shares.
    """
    tasks = list(tasks)
    entropy = make_rng(seed).integers(2**63, size=2).tolist()
    calls = [
        partial(_with_stream, function, task, entropy, number)
        for number, task in enumerate(tasks)
    ]
    n_workers = min(count_workers(n_jobs), len(tasks))
    finished = _run(calls, n_workers, n_workers > 1 and _user_chose_a_backend())
    outcomes = []
    with (
        single_threaded_blas,
        closing(finished),
        progress_bar(len(tasks), label, progress) as advance,
    ):
        for outcome in finished:
            outcomes.append(outcome)
            advance()
    return outcomes


def map_batches(
    work: Callable[[slice], _Outcome], batches: Sequence[slice], n_jobs: int
) -> Iterator[_Outcome]:
    """Yield ``work(batch)`` in order, always in this process: it may write in place."""
    n_threads = min(len(batches) // _BATCHES_PER_THREAD, _MOST_THREADS_FOR_BATCHES)
    if n_threads > 1:
        n_threads = min(n_threads, count_workers(n_jobs), os.cpu_count() or 1)
    return _run([partial(work, batch) for batch in batches], n_threads)
