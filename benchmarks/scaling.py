"""The parts of the speed benchmark that vary the cores, the entry point and the sizes."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any
from unittest import mock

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
    return partial(sbgd.run_trials, _ALL[name].fun, method=_ALL[name].method)


@cache
def _program(name: str, own_vmap: bool) -> Callable[[], Any]:
    own = jax.vmap(partial(sbgd.run, _ALL[name].fun, method=_ALL[name].method))
    starts = jnp.asarray(_ALL[name].starts("float64"))
    return partial(jax.jit(own if own_vmap else _run_trials(name)).lower(starts).compile(), starts)


def _run(name: str, own_vmap: bool) -> None:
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
            times = fastest({k: partial(on, _run, name, own) for k, (on, own) in calls.items()}, 7)
            rows.append([times["one"] / times["two"], times["vmap"] / times["one"]])
            print_row(name, *rows[-1])
    print_row("geometric mean", *map(geometric_mean, np.transpose(rows)))


def _single(name: str) -> dict[str, float]:
    workload = _ALL[name]
    starts = workload.starts("float64")[:100]
    swarms, run = (
        list(jnp.asarray(starts)),
        jax.jit(partial(sbgd.run, workload.fun, method=workload.method)),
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


@contextlib.contextmanager
def _counting_turns() -> Iterator[list[None]]:
    """While loops that are traced in here add an entry to the list at every turn."""
    turns: list[None] = []
    while_loop = jax.lax.while_loop

    def counted(condition: Any, body: Any, start: Any) -> Any:
        def turn(carry: Any) -> Any:
            jax.debug.callback(lambda: turns.append(None))
            return body(carry)

        return while_loop(condition, turn, start)

    with mock.patch.object(jax.lax, "while_loop", counted):
        yield turns


def _accelerator_schedule(name: str) -> tuple[int, int, int]:
    starts = jnp.asarray(_ALL[name].starts("float64")[:100])
    run = partial(_run_trials(name), schedule=sbgd.Schedule(backend="gpu"))
    with _counting_turns() as turns:
        program = jax.jit(run).lower(starts).compile()
    result = jax.block_until_ready(program(starts))
    jax.effects_barrier()
    memory = program.memory_analysis().temp_size_in_bytes / len(starts)
    return len(turns), int(result.nit.max()), round(memory / 1024)


def accelerator(names: list[str]) -> None:
    heads = "workload", "loop turns", "iterations of the longest trial", "working kB a trial"
    print_head("The GPU schedule on 100 trials: counts, not times", *heads)
    for name in names:
        print_row(name, *alone(_accelerator_schedule, name))


PARTS = {"cores": cores, "single": single, "sizes": sizes, "accelerator": accelerator}
