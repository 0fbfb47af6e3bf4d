"""Global optimizers under one interface: the least value that each reaches within some seconds.

Each is built once for a function `fun(x, instance)`, is warmed up, and searches from [-5, 5]**d.
"""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES
from scipy import optimize

import sbgd_jax as sbgd
from benchmarks.timing import timed

REACH = 5.0
Function = Callable[[jax.Array, Any], jax.Array]
Solver = Callable[[Any, int, float], float]  # (instance, seed, seconds) -> least value


class Swarms:
    """`global_minimize`, with the budget of evaluations that fits into the time."""

    def __init__(self, fun: Function, dim: int, exchange: bool = True) -> None:
        self._call = partial(
            sbgd.global_minimize, fun, np.zeros(dim), spread=REACH, exchange=exchange
        )

    def run(self, instance: Any, seed: int, max_evals: int | None = None) -> tuple[float, Any]:
        """One timed call."""
        key = jax.random.key(seed)
        return timed(partial(self._call, key=key, args=(instance,), max_evals=max_evals))

    def __call__(self, instance: Any, seed: int, seconds: float) -> float:
        """Only a call's time is read to set the next budget. A late call's answer is void."""
        taken, result = self.run(instance, seed + 1000, 30_000)
        while True:
            max_evals = int(0.85 * seconds / taken * int(result.nfev))
            taken, result = self.run(instance, seed, max(max_evals, 1))
            if taken <= seconds or max_evals < 1000:
                return float(result.fun) if taken <= seconds else np.inf


def cma_es(fun: Function, dim: int) -> Solver:
    """evosax's CMA-ES with a population of 100, restarted when it has collapsed or stalled."""
    strategy = CMA_ES(population_size=100, solution=jnp.zeros(dim))
    params = strategy.default_params.replace(std_init=jnp.asarray(2.0))

    @jax.jit
    def start(key: jax.Array) -> Any:
        mean = jax.random.uniform(key, (dim,), minval=1 - REACH, maxval=REACH - 1)
        return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), strategy.init(key, mean, params))

    @jax.jit
    def advance(state: Any, key: jax.Array, instance: Any) -> Any:
        def generation(state: Any, key: jax.Array) -> Any:
            points, state = strategy.ask(key, state, params)
            values = jax.vmap(fun, (0, None))(points, instance)
            return strategy.tell(key, points, values, state, params)[0], values

        key, *keys = jax.random.split(key, 26)
        state, values = jax.lax.scan(generation, state, jnp.stack(keys))
        return state, key, jnp.nanmin(values), jnp.mean(values), jnp.ptp(values[-1])

    def solve(instance: Any, seed: int, seconds: float) -> float:
        deadline, key = time.perf_counter() + seconds, jax.random.key(seed)
        least, state = np.inf, None
        while True:
            if state is None:
                state, level, stalls = start(key), np.inf, 0
            state, key, *figures = advance(state, key, instance)
            best, mean, width = map(float, figures)
            if time.perf_counter() > deadline:
                return least
            least, stalls, level = (
                np.fmin(least, best),
                0 if mean < level else stalls + 1,
                min(level, mean),
            )
            if not width > 1e-11 or stalls >= 4:
                state = None

    return solve


class _OutOfTime(Exception):
    pass


def _scipy(search: Callable[..., Any], fun: Function, dim: int) -> Solver:
    """Restart a SciPy search until the time is up. It gets jitted values and exact gradients."""
    only_value, both = jax.jit(fun), jax.jit(jax.value_and_grad(fun))

    def solve(instance: Any, seed: int, seconds: float) -> float:
        jax.block_until_ready((only_value(np.zeros(dim), instance), both(np.zeros(dim), instance)))
        deadline, least, rng = time.perf_counter() + seconds, np.inf, np.random.default_rng(seed)

        def noted(value: jax.Array) -> float:
            nonlocal least
            if time.perf_counter() > deadline:
                raise _OutOfTime
            least = np.fmin(least, float(value))
            return float(value)

        def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = both(x, instance)
            return noted(value), np.asarray(gradient)

        with contextlib.suppress(_OutOfTime), np.errstate(all="ignore"):
            while True:
                x0 = rng.uniform(-REACH, REACH, dim)
                search(lambda x: noted(only_value(x, instance)), with_gradient, x0, rng)
        return least

    return solve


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


SOLVERS: dict[str, Callable[[Function, int], Solver]] = {
    "global_minimize": Swarms,
    "no mass exchange": partial(Swarms, exchange=False),
    "CMA-ES": cma_es,
    "L-BFGS-B": partial(_scipy, _lbfgsb),
    "basinhopping": partial(_scipy, _basinhopping),
    "dual annealing": partial(_scipy, _dual_annealing),
}
