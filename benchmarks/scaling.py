"""The parts of the speed benchmark that vary the cores, the entry point and the sizes."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sbgd_jax as sbgd
from benchmarks import scalar
from benchmarks.timing import (
    alone,
    fastest,
    geometric_mean,
    peak_megabytes,
    print_head,
    print_row,
    timed,
    worker,
)
from benchmarks.workloads import OTHER_WORKLOADS, WORKLOADS, ackley

_ALL = WORKLOADS | OTHER_WORKLOADS


def _run_trials(name: str) -> Callable[[jax.Array], Any]:
    return partial(sbgd.run_trials, _ALL[name].fun, method=_ALL[name].method, verify=False)


@cache
def _program(name: str, own_vmap: bool) -> Callable[[], Any]:
    own = jax.vmap(partial(sbgd.run, _ALL[name].fun, method=_ALL[name].method, verify=False))
    starts = jnp.asarray(_ALL[name].starts("float64"))
    return partial(jax.jit(own if own_vmap else _run_trials(name)).lower(starts).compile(), starts)


def _run(name: str, own_vmap: bool) -> None:
    """Several calls in a row, since a core that has been idle takes a while to be given work."""
    for _ in range(5):
        jax.block_until_ready(_program(name, own_vmap)())


def cores(names: list[str]) -> None:
    if alone(jax.default_backend) != "cpu":
        return
    heads = "two cores, times one", "time of vmap(run) / run_trials"
    print_head("Cores, and a user's own vmap", "workload", *heads)
    rows = []
    with worker(cores=2) as two, worker(cores=1) as one:
        for name in names:
            calls = {"one": (one, False), "two": (two, False), "vmap": (one, True)}
            times = fastest({k: partial(on, _run, name, own) for k, (on, own) in calls.items()}, 6)
            rows.append([times["one"] / times["two"], times["vmap"] / times["one"]])
            print_row(name, *rows[-1])
    print_row("geometric mean", *map(geometric_mean, np.transpose(rows)))


def _single(name: str) -> dict[str, float]:
    workload = _ALL[name]
    starts = workload.starts("float64")[:100]
    swarms, run = (
        list(jnp.asarray(starts)),
        jax.jit(partial(sbgd.run, workload.fun, method=workload.method, verify=False)),
    )
    calls = {
        "library": lambda: [jax.block_until_ready(run(swarm)) for swarm in swarms],
        **scalar.both_builds(workload, starts),
    }
    return {side: seconds / len(starts) for side, seconds in fastest(calls, 9).items()}


def single(names: list[str]) -> None:
    print_head("One warm call of run, mean of 100 swarms", "workload", "ms", "time / best C's")
    for name in names[:1] if "ack2" not in names else ["ack2"]:
        times = alone(_single, name)
        print_row(
            name, 1e3 * times["library"], times["library"] / min(map(times.get, scalar.BUILDS))
        )


def _experiment(n_trials: int, n_agents: int, dim: int) -> tuple[float, int, int]:
    sizes = {"n_trials": n_trials, "n_agents": n_agents}
    experiment = jax.jit(
        lambda key: sbgd.monte_carlo(ackley, jnp.full(dim, -3), 3, key=key, **sizes)
    )
    program = experiment.lower(jax.random.key(0)).compile()
    seconds, _ = timed(partial(program, jax.random.key(0)))
    return (
        seconds,
        round(program.memory_analysis().temp_size_in_bytes / 2**20),
        round(peak_megabytes()),
    )


def sizes(_: list[str]) -> None:
    heads = "trials", "N", "d", "seconds", "working MB", "peak MB"
    print_head("Sizes: monte_carlo on Ackley, one core", *heads)
    for shape in [(100_000, 25, 2), (1_000_000, 25, 2), (1, 3000, 16), (1, 16, 100_000)]:
        print_row(*(f"{size:,}" for size in shape), *alone(_experiment, *shape))


def _evaluation(method: str, dim: int, n_agents: int) -> float:
    """The nanoseconds for each point of a method in lockstep."""
    n_trials, n_steps = 20_000 // (dim * n_agents), 100
    starts = jnp.asarray(np.random.default_rng(0).uniform(-3, 3, (n_trials, n_agents, dim)))
    options = {"key": 0, "method": getattr(sbgd, method)(), "max_steps": n_steps, "verify": False}
    run = partial(jax.jit(lambda x: sbgd.run_trials(ackley, x, **options).nfev), starts)
    return 1e9 * fastest({"": run}, 7)[""] / int(run().sum())


def lockstep(_: list[str]) -> None:
    print_head("Nanoseconds a point on Ackley, one core", "method", "N", "d = 2", "d = 4", "d = 16")
    for method, n_agents in (("SBQN", 8), ("CBO", 50)):
        print_row(method, n_agents, *(alone(_evaluation, method, d, n_agents) for d in (2, 4, 16)))


PARTS = {"cores": cores, "single": single, "sizes": sizes, "lockstep": lockstep}
