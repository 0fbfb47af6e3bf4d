"""A program for each entry point of the library, as `benchmarks.h100` compiles them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sbgd_jax as sbgd
from benchmarks.workloads import ackley, network

_TIMES = np.linspace(0, 10, 1000, dtype=np.float32)


class Program(NamedTuple):
    function: Callable[[jax.Array], Any]
    shape: tuple[int, ...]  # Of its one input, in float32.


def diffusion(rates: jax.Array) -> jax.Array:
    """A misfit after 5,000 steps of a reaction and diffusion on 2,000 cells."""

    def step(u: jax.Array, _: None) -> tuple[jax.Array, None]:
        curvature = jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)
        return u + 1e-3 * (rates[0] * curvature + rates[1] * u * (1 - u)), None

    first = jnp.linspace(0, 1, 2000, dtype=rates.dtype)
    return jnp.mean((jax.lax.scan(step, first, length=5000)[0] - 0.7) ** 2)


def _trials(method: sbgd.Method, fun: Any = ackley, shape: Any = (10_000, 100, 2)) -> Program:
    return Program(lambda starts: sbgd.run_trials(fun, starts, key=0, method=method).x, shape)


def _decay(t: jax.Array, height: jax.Array, rate: jax.Array, floor: jax.Array) -> jax.Array:
    return height * jnp.exp(-rate * t) + floor


def _fit(y: jax.Array, local: bool = False) -> sbgd.CurveFit:
    return sbgd.curve_fit(_decay, _TIMES, y, p0=np.ones(3, np.float32), local=local)


def _fit_with_intervals(y: jax.Array) -> Any:
    fit = _fit(y)
    return fit.intervals(), fit.band(_TIMES)


def _likelihood(counts: jax.Array) -> Any:
    def nll(p: jax.Array) -> jax.Array:
        return jnp.sum(_decay(_TIMES, *p) - counts * jnp.log(_decay(_TIMES, *p)))

    result = sbgd.maximum_likelihood(nll, np.ones(3, np.float32), bounds=(0.01, None), local=True)
    return sbgd.intervals(nll, result), sbgd.propagate(jnp.prod, result)


def _linear_fit(table: jax.Array) -> Any:
    return sbgd.least_squares(lambda p: table[:, 1:] @ p - table[:, 0], jnp.zeros(40))


def _constrained(x0: jax.Array) -> Any:
    inside = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    return sbgd.global_minimize(ackley, x0, constraints=inside)


def _experiment(low: jax.Array) -> sbgd.Result:
    return sbgd.monte_carlo(ackley, low, 3, key=0, n_trials=1_000_000, n_agents=100)


def _sweep(low: jax.Array) -> jax.Array:
    return sbgd.sweep(ackley, low, 3, {"p": [1, 2, 4]}, key=0, n_trials=1000, n_agents=50).x


def _step(starts: jax.Array) -> Any:
    return sbgd.step(network, sbgd.init(network, starts), verify=False)


def _as_optax(weights: jax.Array) -> Any:
    optimizer = sbgd.as_optax(key=0)
    return optimizer.update(weights, optimizer.init(weights), weights, value_fn=network)[0]


def _sensitivity(data: jax.Array) -> jax.Array:
    def solution(data: jax.Array) -> jax.Array:
        return sbgd.minimize(lambda x: jnp.sum(jnp.cosh(data @ x - 1)), jnp.zeros(8)).x.sum()

    return jax.grad(solution)(data)


# The names are those of the rows in docs/gpu.md.
PROGRAMS = {
    "SBGD": _trials(sbgd.SBGD()),
    "SBQN": _trials(sbgd.SBQN()),
    "CBO": _trials(sbgd.CBO()),
    "Annealing": _trials(sbgd.SwarmAnnealing()),
    "Adam": _trials(sbgd.Multistart(optax.adam(0.1))),
    "SBQN in 500 dimensions": _trials(sbgd.SBQN(), shape=(100, 8, 500)),
    "SBGD on a network": _trials(sbgd.SBGD(), network, (10_000, 50, 32)),
    "A million trials, tested": Program(_experiment, (2,)),
    "A sweep": Program(_sweep, (2,)),
    "One run, tested": Program(partial(sbgd.run, ackley), (100, 2)),
    "A derivative of minimize": Program(_sensitivity, (50, 8)),
    "A step": Program(_step, (32, 32)),
    "An update of as_optax": Program(_as_optax, (32,)),
    "100 swarms on a long scan": _trials(sbgd.SBGD(), diffusion, (100, 20, 2)),
    "1,000 swarms on a long scan": _trials(sbgd.SBGD(), diffusion, (1000, 20, 2)),
    "A search on a long scan": Program(partial(sbgd.global_minimize, diffusion), (2,)),
    "A constrained search": Program(_constrained, (4,)),
    "A fit of 40 parameters": Program(_linear_fit, (200, 41)),
    "A fit with intervals and a band": Program(_fit_with_intervals, (1000,)),
    "A local likelihood with intervals": Program(_likelihood, (1000,)),
    "20,000 local fits": Program(jax.vmap(lambda y: tuple(_fit(y, local=True))), (20_000, 1000)),
    "2,000 fits": Program(jax.vmap(lambda y: tuple(_fit(y))), (2000, 1000)),
    "20,000 fits": Program(jax.vmap(lambda y: tuple(_fit(y))), (20_000, 1000)),
}
