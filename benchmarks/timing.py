"""What the benchmarks share: worker processes on given cores, timing and tables."""

import contextlib
import multiprocessing
import os
import platform
import queue
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax
import numpy as np

_T = TypeVar("_T")


def _cores() -> list[int]:
    return sorted(os.sched_getaffinity(0))


def _move_in(places: Any) -> None:
    cores = places.get()
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), cores)


@contextlib.contextmanager
def _pool(places: Sequence[Sequence[int]]) -> Iterator[ProcessPoolExecutor]:
    """Workers inherit their settings and count of cores, since an import may already start JAX."""
    os.environ.update(JAX_ENABLE_X64="1", JAX_NUM_CPU_DEVICES=str(len(places[0])))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Workers may share a GPU.
    context, own = multiprocessing.get_context("spawn"), _cores()
    waiting = context.Queue()
    for cores in places:
        waiting.put(cores)
    os.sched_setaffinity(0, places[0])
    try:
        with ProcessPoolExecutor(len(places), context, _move_in, (waiting,)) as pool:
            yield pool
    finally:
        os.sched_setaffinity(0, own)


@contextlib.contextmanager
def worker(cores: int = 1) -> Iterator[Callable[..., Any]]:
    """Makes calls in a fresh process that has `cores` cores, with one JAX device each."""
    with _pool([_cores()[:cores]]) as pool:
        pool.submit(int).result()  # It starts now, with this pool's settings.
        yield lambda function, *args: pool.submit(function, *args).result()


def alone(function: Callable[..., _T], *args: Any) -> _T:
    """One call in a fresh process on one core."""
    with worker() as call:
        return call(function, *args)


def one_per_core(function: Callable[..., _T], jobs: Sequence[tuple[Any, ...]]) -> Iterable[_T]:
    """`function(*job)` for each job, in order, on workers that have one core each."""
    with _pool([[core] for core in _cores()]) as pool:
        yield from pool.map(function, *zip(*jobs, strict=True))


def as_they_finish(function: Callable[..., _T], jobs: Sequence[tuple[Any, ...]]) -> Iterable[_T]:
    """Like `one_per_core`, but a slow job holds back no other's result."""
    with _pool([[core] for core in _cores()]) as pool:
        try:
            for future in as_completed([pool.submit(function, *job) for job in jobs]):
                yield future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def each_in_a_fresh_process(module: str, jobs: Sequence[Sequence[Any]]) -> Iterable[str]:
    """The output of `python -m module *job` for each job, in order. Each process has one core."""
    cores: queue.Queue[int] = queue.Queue()
    for core in _cores():
        cores.put(core)
    settings = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}

    def run(job: Sequence[Any]) -> str:
        line = ["taskset", "-c", str(core := cores.get()), sys.executable, "-m", module]
        try:
            return subprocess.check_output(
                [*line, *map(str, job)], env=os.environ | settings, text=True
            )
        finally:
            cores.put(core)

    with ThreadPoolExecutor(cores.qsize()) as pool:
        yield from pool.map(run, jobs)


def timed(function: Callable[[], _T]) -> tuple[float, _T]:
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def fastest(functions: dict[str, Callable[[], Any]], repeats: int = 3) -> dict[str, float]:
    """Each function's best time. They take turns, so that a noisy moment hits them alike."""
    times = [[timed(function)[0] for function in functions.values()] for _ in range(repeats)]
    return dict(zip(functions, np.min(times, axis=0).tolist(), strict=True))


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def machine() -> str:
    return f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {platform.machine()}"


def print_row(*cells: Any) -> None:
    """A row of a Markdown table."""
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def print_head(title: str, *names: str) -> None:
    print(f"\n{title}\n")
    print_row(*names)
    print_row(*["---"] * len(names))
