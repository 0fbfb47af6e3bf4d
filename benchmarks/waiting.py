"""The part of the speed benchmark that times first and warm calls, beside another checkout."""

import contextlib
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sbgd_jax as sbgd
from benchmarks.timing import fastest, geometric_mean, print_head, print_row, timed, worker
from benchmarks.workloads import WORKLOADS, network


def _jitted(name: str) -> float:
    workload = WORKLOADS[name]
    run = jax.jit(partial(sbgd.run_trials, workload.fun, method=workload.method))
    starts = jnp.asarray(workload.starts("float64"))
    return timed(lambda: run.lower(starts).compile())[0]


def _minimize(x0: Any) -> Any:
    return sbgd.minimize(WORKLOADS["ack2"].fun, x0, key=jax.random.key(0), spread=3)


def _jitted_minimize() -> float:
    return timed(lambda: jax.jit(_minimize).lower(np.zeros(2)).compile())[0]


def _jitted_step() -> float:
    fun = WORKLOADS["ack2"].fun
    state = sbgd.init(fun, WORKLOADS["ack2"].starts("float64")[0])
    return timed(lambda: jax.jit(partial(sbgd.step, fun)).lower(state).compile())[0]


def _first_minimize() -> float:
    return timed(partial(_minimize, np.zeros(2)))[0]


def _warm_minimize() -> float:
    return fastest({"": partial(_minimize, np.zeros(2))}, 20)[""]


def _monte_carlo() -> float:
    sizes = {"key": jax.random.key(0), "n_trials": 1000, "n_agents": 50}
    return timed(lambda: sbgd.monte_carlo(WORKLOADS["ack2"].fun, np.full(2, -3), 3, **sizes))[0]


@cache
def _for_x_alone(name: str, dtype: str) -> Callable[[], Any]:
    workload = WORKLOADS[name]
    with jax.enable_x64(dtype == "float64"):
        run = jax.jit(lambda x: sbgd.run_trials(workload.fun, x, method=workload.method).x)
        starts = jnp.asarray(workload.starts(dtype))
        return partial(run.lower(starts).compile(), starts)


def _run(name: str, dtype: str) -> None:
    with jax.enable_x64(dtype == "float64"):
        jax.block_until_ready(_for_x_alone(name, dtype)())


def _call_of_numpy(entry_point: str, **options: Any) -> float:
    """The seconds for each call of a function that itself takes next to none."""
    calls = []

    def fun(x: np.ndarray) -> float:
        calls.append(None)
        return np.sum(x**2 - np.cos(5 * x))

    solve = partial(getattr(sbgd, entry_point), sbgd.from_numpy(fun), np.ones(5), **options)
    return fastest({"": solve}, 4)[""] / (len(calls) / 4)


def _network() -> float:
    starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (40, 32, 32)))
    run = jax.jit(partial(sbgd.run_trials, network, max_steps=30)).lower(starts).compile()
    return fastest({"": partial(run, starts)}, 5)[""]


@contextlib.contextmanager
def _worker_in(checkout: Path | None) -> Iterator[Callable[..., Any]]:
    """A worker takes its parent's path, on which the other package then comes first."""
    with tempfile.TemporaryDirectory() as folder:
        if checkout is not None:
            (Path(folder) / "sbgd_jax").symlink_to((checkout / "sbgd_jax").resolve(strict=True))
        sys.path.insert(0, folder)
        try:
            with worker() as call:
                yield call
        finally:
            sys.path.remove(folder)


def table(names: list[str], beside: Path | None) -> None:
    """Each figure has a fresh process."""
    jobs = {f"trace and compile, {name}": partial(_jitted, name) for name in names}
    jobs |= {"trace and compile, minimize": _jitted_minimize}
    jobs |= {"trace and compile, step": _jitted_step}
    jobs |= {"first minimize": _first_minimize, "warm minimize": _warm_minimize}
    jobs |= {"first monte_carlo": _monte_carlo}
    jobs |= {"a NumPy call in a search": partial(_call_of_numpy, "global_minimize", max_evals=5000)}
    jobs |= {"a NumPy call in a swarm": partial(_call_of_numpy, "minimize", max_steps=3)}
    jobs |= {"a small neural network, warm": _network}
    print_head("Waiting, one core", "call", "seconds", *["beside", "ratio"] * bool(beside))
    for name, job in jobs.items():
        seconds = []
        for checkout in [None, beside] if beside else [None]:
            with _worker_in(checkout) as call:
                seconds.append(call(job))
        print_row(name, *seconds, *[seconds[0] / seconds[-1]] * bool(beside))


def warm_table(names: list[str], beside: Path) -> None:
    """The two checkouts take turns on one core."""
    dtypes, rows = ("float64", "float32"), []
    print_head("Warm, with only x read: times the other checkout", "workload", *dtypes)
    with _worker_in(None) as ours, _worker_in(beside) as other:
        for name in names:
            rows.append([])
            for dtype in dtypes:
                calls = {"ours": ours, "other": other}
                times = fastest({k: partial(on, _run, name, dtype) for k, on in calls.items()}, 15)
                rows[-1].append(times["other"] / times["ours"])
            print_row(name, *rows[-1])
    print_row("geometric mean", *map(geometric_mean, np.transpose(rows)))
