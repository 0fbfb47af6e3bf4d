"""Calling a NumPy function at many points at once: in processes of our own, or by any `map`."""

import collections
import contextlib
import functools
import inspect
import operator
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import cloudpickle
import numpy as np

from sbgd_jax._runtime.devices import cores

Map = Callable[[Callable[..., Any], list[Any]], Iterable[Any]]

_USUAL_WIDTH = 8  # For a map that does not tell its count of workers.
# Where mpi4py, concurrent.futures and multiprocessing keep that count.
_COUNTS = ("num_workers", "_max_workers", "_processes")
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_IDLE_SECONDS = 300  # Then a worker leaves, so that none outlives a parent that was killed.


def checked_workers(workers: Any) -> int | Map | None:
    """A count above 1, a map, or None. As in SciPy, -1 is every core."""
    if workers is None or callable(workers := getattr(workers, "map", workers)):
        return workers
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer):
        raise TypeError(f"workers must be a count of processes or a map, got {workers!r}.")
    if workers < 1 and workers != -1:
        raise ValueError(f"workers must be at least 1, or -1 for every core; got {workers}.")
    count = cores() if workers == -1 else operator.index(workers)
    return count if count > 1 else None


def width_of(workers: int | Map | None) -> int:
    """How many calls can run at once."""
    if workers is None or workers is map:
        return 1
    if isinstance(workers, int):
        return workers
    owner = getattr(workers, "__self__", workers)
    if hasattr(client := getattr(owner, "_client", owner), "nthreads"):  # Dask's.
        return sum(client.nthreads().values()) or _USUAL_WIDTH
    counts = (getattr(owner, name, None) for name in _COUNTS)
    return next((count for count in counts if isinstance(count, int) and count), _USUAL_WIDTH)


class Portable:
    """A value that `pickle` can store even if it is or holds a lambda. It loads as that value."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)

    @functools.cached_property
    def pickled(self) -> bytes:
        return cloudpickle.dumps(self.value)

    def __reduce__(self) -> Any:
        return pickle.loads, (self.pickled,)


class WorkerDied(RuntimeError):
    """A process of our own has ended in the middle of a call."""


class Pool:
    """Processes, which start at the first call, and again after one has died."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._executor = self._new_executor()

    def _new_executor(self) -> Executor:
        import loky

        # A library's own threads would fight over the cores.
        threads = str(max(cores() // self._count, 1))
        settings = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
        return loky.ProcessPoolExecutor(
            self._count,
            timeout=_IDLE_SECONDS,
            initializer=signal.signal,  # Ctrl-C is for the parent, which ends them all.
            initargs=(signal.SIGINT, signal.SIG_IGN),
            # Each worker that runs JAX would else reserve most of a GPU's memory.
            env={**settings, "JAX_ENABLE_X64": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
        )

    def map(self, job: Any, points: list[Any]) -> Iterator[Any]:
        """Few calls are queued at a time, so a batch that is given up leaves little to wait for."""
        try:
            _ = job.pickled
        except Exception as error:
            raise TypeError(
                f"workers need a function and args that can be pickled: {error}. Open files, "
                "connections and the like inside the function, or use the map of a pool of threads."
            ) from error
        running: collections.deque[Future[Any]] = collections.deque()
        try:
            for point in points:
                running.append(self._executor.submit(job, point))
                if len(running) >= 2 * self._count:
                    yield running.popleft().result()
            yield from (call.result() for call in running)
        except BrokenExecutor as error:
            self.close()
            self._executor = self._new_executor()
            raise WorkerDied(f"A worker has died. {error}") from error

    def close(self) -> None:
        self._executor.shutdown(kill_workers=True)  # type: ignore[call-arg]


def _job(function: Callable[..., Any], args: Any, keywords: Any) -> Portable:
    """A function of a point, which gives the output and None, or else None and the error.

    It is sent by value and names nothing of this package, so a worker does not import JAX. It is
    the same function that the caller would run, so any JAX code in it has float64.
    """
    caller = os.getpid()

    def rebuilt(kind, args, fields):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        error = kind.__new__(kind)
        error.args, error.__dict__ = args, fields
        return error

    def packed(error):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        """A pickled function that gives the error. Many a class cannot be unpickled as it is."""
        kind, notes = type(error), {"__notes__": error.__notes__}
        for make in (
            lambda: error,
            functools.partial(rebuilt, kind, error.args, vars(error)),
            functools.partial(rebuilt, kind, (str(error),), notes),
            functools.partial(rebuilt, RuntimeError, (f"{kind.__name__}: {error}",), notes),
        ):
            with contextlib.suppress(Exception):
                if str(pickle.loads(pickled := cloudpickle.dumps(make))()).endswith(str(error)):
                    return pickled
        return pickled

    def job(point):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        jax = sys.modules.get("jax")
        try:
            with (
                np.errstate(all="ignore"),
                jax.enable_x64(True) if jax else contextlib.nullcontext(),
            ):
                return function(point, *args, **keywords), None
        except Exception as error:
            error.add_note(f"In the worker:\n{traceback.format_exc()}".strip())
            return None, error if os.getpid() == caller else packed(error)

    return Portable(job)


class Remote:
    """The calls of one function. It is told which points will be asked for, in their order."""

    def __init__(
        self, map: Map, function: Callable[..., Any], arguments: Any, point: Callable[..., Any]
    ) -> None:
        """`point` makes the function's argument from a flat x."""
        self._map, self._job, self._point = _without_cache(map), _job(function, *arguments), point
        self._expected: collections.deque[bytes] = collections.deque()
        self._outcomes: Iterator[Any] = iter(())

    def expect(self, points: Iterable[np.ndarray]) -> None:
        """Begin their calls, and give up any earlier ones."""
        points = list(points)
        self._expected.clear()
        with contextlib.suppress(AttributeError):
            self._outcomes.close()  # type: ignore[attr-defined]
        self._outcomes = iter(self._map(self._job, list(map(self._point, points))))
        self._expected.extend(map(_key, points))

    def outcome(self, x: np.ndarray) -> tuple[Any, Exception | None]:
        """What the function has returned or raised. A fault of a user's map is raised here."""
        try:
            if (key := _key(x)) not in self._expected:
                return _taken(iter(self._map(self._job, [self._point(x)])))
            while self._expected.popleft() != key:
                _taken(self._outcomes)
            return _taken(self._outcomes)
        except WorkerDied as error:
            self._expected.clear()  # The rest of the batch goes one by one.
            return None, error


def _without_cache(map: Map) -> Map:
    """Dask's map gives equal calls one result, which would hide a function's noise."""
    with contextlib.suppress(TypeError, ValueError):
        if "pure" in inspect.signature(map).parameters:
            return functools.partial(map, pure=False)  # type: ignore[call-arg]
    return map


def _key(x: np.ndarray) -> bytes:
    return x.astype(float).tobytes()


def _taken(outcomes: Iterator[Any]) -> tuple[Any, Exception | None]:
    outcome: Any = next(outcomes, None)
    outcome = outcome.result() if hasattr(outcome, "result") else outcome  # Dask gives futures.
    if not isinstance(outcome, tuple | list) or len(outcome) != 2:
        raise TypeError("workers(job, points) must give job(point) for each point, in their order.")
    output, error = outcome
    return output, pickle.loads(error)() if isinstance(error, bytes) else error
