"""The wait for each call of the README's table, on a real task and in a fresh process."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sbgd_jax as sbgd
from benchmarks import everyday, tasks
from benchmarks.likelihoods import MODELS
from benchmarks.timing import alone, machine, print_head, print_row, timed

_Call = tuple[Callable[[], Any], Callable[[Any], float]]  # With the share of it that is right.
_ACKLEY = sbgd.objectives.ackley(2, shift=5)


def _monte_carlo() -> _Call:
    call = partial(sbgd.monte_carlo, _ACKLEY, -3, 3, key=0, n_trials=2000, n_agents=50)
    return call, lambda trials: sbgd.summarize(trials, _ACKLEY.minimizer).success_rate


def _compare() -> _Call:
    methods = {"SBGD": sbgd.SBGD(), "SBQN": sbgd.SBQN(), "CBO": sbgd.CBO()}
    sizes: Any = {"n_trials": 500, "n_agents": 20, "budget": 5000, "minimizer": _ACKLEY.minimizer}
    call = partial(sbgd.compare, _ACKLEY, -3, 3, methods, key=0, **sizes)
    return call, lambda found: found.success_rate["SBQN"][-1]


def _many_problems() -> _Call:
    arm = tasks.arm()
    options: Any = {"bounds": (arm.low, arm.high), "method": sbgd.SBQN(), "max_evals": arm.budget}
    poses = jax.vmap(arm.draw)(jax.random.split(jax.random.key(0), 100))
    solve = jax.vmap(lambda pose: sbgd.minimize(arm.fun, arm.middle, args=(pose,), **options).fun)
    return partial(jax.jit(solve), poses), lambda misses: np.mean(misses < 1e-6)


def _one_function() -> _Call:
    orbit = everyday.orbit()
    call = partial(sbgd.global_minimize, orbit.loss, orbit.x0, bounds=(orbit.low, orbit.high))
    return call, lambda result: result.fun < orbit.good


def _curve(**options: Any) -> _Call:
    def ringing(t: np.ndarray, height: float, decay: float, rate: float) -> np.ndarray:
        return height * np.exp(-decay * t) * np.cos(rate * t)

    t = np.linspace(0, 6, 100)
    y = ringing(t, 3, 0.4, 9) + np.random.default_rng(0).normal(0, 0.4, len(t))
    return partial(sbgd.curve_fit, ringing, t, y, **options), lambda fit: abs(fit[0][2] - 9) < 0.2


def _counts() -> _Call:
    model = MODELS["Poisson"]
    nll = partial(model.nll, jnp, counts=model.draw(np.random.default_rng(0), model.truth))
    call = partial(sbgd.maximum_likelihood, nll, np.mean(model.bounds, 0), bounds=model.bounds)
    return call, lambda fit: (abs(fit.x - model.truth) < 4 * fit.stderr).all()


_CALLS: dict[str, Callable[[], _Call]] = {
    "monte_carlo, 2,000 swarms on Ackley": _monte_carlo,
    "compare, three methods with 500 trials each": _compare,
    "minimize with SBQN, 100 poses of an arm": _many_problems,
    "global_minimize, the orbit of a planet": _one_function,
    "curve_fit, a damped wave": partial(_curve, bounds=(0, 20)),
    "curve_fit with local=True": partial(_curve, p0=[2, 1, 8.5], local=True),
    "maximum_likelihood, a peak in counts": _counts,
}


def _measured(name: str) -> tuple[float, float, str]:
    call, share_right = _CALLS[name]()
    (first, _), (again, result) = timed(call), timed(call)
    return first, again, f"{float(share_right(result)):.0%}"


def main() -> None:
    print(machine())
    print_head("Seconds on one core", "call", "first", "again", "right")
    for name in _CALLS:
        print_row(name, *alone(_measured, name))


if __name__ == "__main__":
    main()
