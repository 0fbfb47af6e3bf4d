"""Global optimizers under one interface: the least value that each reaches within some seconds.

Each is built once for a function `fun(x, instance)`, and searches from [-5, 5]**d. All are held to
the time in one way: they show their values to a `Clock`, which ignores those that come late.
"""

import contextlib
import itertools
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from evosax.algorithms import CMA_ES
from scipy import optimize

import sbgd_jax as sbgd

REACH = 5.0
Function = Callable[[jax.Array, Any], jax.Array]
Solver = Callable[[Any, int, "Clock"], None]  # (instance, seed, clock); it runs until time is up.


class _OutOfTime(Exception):
    pass


class Clock:
    """Keeps the least value that was shown in time."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.least, self._deadline = seconds, np.inf, time.perf_counter() + seconds

    def show(self, value: Any) -> float:
        value = float(value)
        if time.perf_counter() > self._deadline:
            raise _OutOfTime
        self.least = np.fmin(self.least, value)
        return value


def least_within(seconds: float, solver: Solver, instance: Any, seed: int) -> float:
    clock = Clock(seconds)
    with contextlib.suppress(_OutOfTime), np.errstate(all="ignore"):
        solver(instance, seed, clock)
    return clock.least


def ours(
    fun: Function, dim: int, instance: Any, exchange: bool = True, loop: bool = True
) -> Solver:
    """`global_minimize`, which shows its values through its callback."""
    call = partial(sbgd.global_minimize, fun, np.zeros(dim), spread=REACH, exchange=exchange)

    def solve(instance: Any, seed: int, clock: Clock) -> None:
        options: Any = {"max_seconds": clock.seconds, "callback": lambda now: clock.show(now.fun)}
        call(key=jax.random.key(seed), args=(instance,), **options)

    # A large budget compiles the whole loop, which a second alone would not be worth.
    warm_up: Any = {"max_evals": 10**8} if loop else {}
    call(key=jax.random.key(0), args=(instance,), callback=lambda now: now.nit > 100, **warm_up)
    return solve


def cma_es(fun: Function, dim: int, instance: Any, populations: tuple[int, ...]) -> Solver:
    """evosax's CMA-ES, jitted. When it has collapsed or stalled, it restarts with the next size."""

    @cache
    def programs(population: int) -> tuple[Any, Any]:
        strategy = CMA_ES(population_size=population, solution=jnp.zeros(dim))
        params = strategy.default_params.replace(std_init=jnp.asarray(2.0))

        def start(key: jax.Array) -> Any:
            mean = jax.random.uniform(key, (dim,), minval=1 - REACH, maxval=REACH - 1)
            return jax.tree.map(lambda a: a.astype(a.dtype), strategy.init(key, mean, params))

        def advance(state: Any, key: jax.Array, instance: Any) -> Any:
            def generation(state: Any, key: jax.Array) -> Any:
                points, state = strategy.ask(key, state, params)
                values = jax.vmap(fun, (0, None))(points, instance)
                return strategy.tell(key, points, values, state, params)[0], values

            keys = jax.random.split(key, 26)
            state, values = jax.lax.scan(generation, state, keys[1:])
            return state, keys[0], jnp.nanmin(values), jnp.mean(values), jnp.ptp(values[-1])

        return jax.jit(start), jax.jit(advance)

    def solve(instance: Any, seed: int, clock: Clock) -> None:
        key = jax.random.key(seed)
        for run in itertools.count():
            start, advance = programs(populations[min(run, len(populations) - 1)])
            state, level, stalls, width = start(key), np.inf, 0, np.inf
            while width > 1e-11 and stalls < 4:
                state, key, *figures = advance(state, key, instance)
                best, mean, width = map(float, figures)
                clock.show(best)
                stalls, level = 0 if mean < level else stalls + 1, min(level, mean)

    for start, advance in map(programs, populations):
        jax.block_until_ready(advance(start(jax.random.key(0)), jax.random.key(0), instance))
    return solve


def bfgs_restarts(fun: Function, dim: int, instance: Any) -> Solver:
    """optimistix's BFGS from 16 random starts at a time, under `vmap`."""

    @jax.jit
    def batch(seed: int, run: int, instance: Any) -> jax.Array:
        def descend(x0: jax.Array) -> jax.Array:
            solver, options = (
                optimistix.BFGS(1e-12, 1e-12),
                {"max_steps": 100 * dim, "throw": False},
            )
            return fun(optimistix.minimise(fun, solver, x0, instance, **options).value, instance)

        key = jax.random.fold_in(jax.random.key(seed), run)
        starts = jax.random.uniform(key, (16, dim), minval=-REACH, maxval=REACH)
        return jnp.nanmin(jax.vmap(descend)(starts))

    def solve(instance: Any, seed: int, clock: Clock) -> None:
        for run in itertools.count():
            clock.show(batch(seed, run, instance))

    jax.block_until_ready(batch(0, 0, instance))
    return solve


def _scipy(search: Callable[..., Any], fun: Function, dim: int, instance: Any) -> Solver:
    """Restarts of a SciPy search, which gets jitted values and exact gradients."""
    only_value, both = _jitted(fun)

    def solve(instance: Any, seed: int, clock: Clock) -> None:
        def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = both(x, instance)
            return clock.show(value), np.asarray(gradient)

        rng = np.random.default_rng(seed)
        while True:
            x0 = rng.uniform(-REACH, REACH, dim)
            search(lambda x: clock.show(only_value(x, instance)), with_gradient, x0, rng)

    jax.block_until_ready((only_value(np.zeros(dim), instance), both(np.zeros(dim), instance)))
    return solve


@cache
def _jitted(fun: Function) -> tuple[Any, Any]:
    return jax.jit(fun), jax.jit(jax.value_and_grad(fun))


# SciPy's default tolerances would stop far short of the last targets.
_LOCAL = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": 1e-15, "gtol": 1e-10}}


def _lbfgsb(_: Any, both: Any, x0: np.ndarray, rng: Any) -> None:
    optimize.minimize(both, x0, **_LOCAL)


def _basinhopping(_: Any, both: Any, x0: np.ndarray, rng: Any) -> None:
    optimize.basinhopping(both, x0, minimizer_kwargs=_LOCAL, rng=rng)


def _dual_annealing(value: Any, both: Any, x0: np.ndarray, rng: Any) -> None:
    box = [(-REACH, REACH)] * len(x0)
    local = {**_LOCAL, "jac": lambda x: both(x)[1], "bounds": box}
    optimize.dual_annealing(value, box, minimizer_kwargs=local, x0=x0, rng=rng)


# Each is called with (fun, dim, an instance to compile for).
SOLVERS: dict[str, Callable[[Function, int, Any], Solver]] = {
    "turns in NumPy": partial(ours, loop=False),  # First, before a compiled loop is at hand.
    "global_minimize": ours,
    "no exchange": partial(ours, exchange=False),
    "CMA-ES": partial(cma_es, populations=(100,)),
    "IPOP-CMA-ES": partial(cma_es, populations=(64, 128, 256, 512)),
    "BFGS in JAX": bfgs_restarts,
    "L-BFGS-B": partial(_scipy, _lbfgsb),
    "basinhopping": partial(_scipy, _basinhopping),
    "dual_annealing": partial(_scipy, _dual_annealing),
}
