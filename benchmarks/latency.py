"""What a caller waits for besides the search: compilation, the host's turns, and a `vmap`."""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import sbgd_jax as sbgd
from benchmarks.everyday import ARM_HIGH, ARM_LOW, arm_pose
from benchmarks.timing import alone, fastest, machine, print_head, print_row, timed

_REACHED = 1e-6


def _rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 5) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def _styblinski_tang(x: jax.Array) -> jax.Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def _search(fun: Any, key: jax.Array, **options: Any) -> Any:
    return sbgd.global_minimize(fun, jnp.zeros(10), key=key, spread=3, **options)


def first_calls() -> dict[str, float]:
    """The README's example as it stands, in float32, and then two more functions of its shape."""
    jax.config.update("jax_enable_x64", False)
    funs = {
        "the README's example": _rastrigin,
        "then Ackley": sbgd.objectives.ackley(10, shift=2),
        "then Styblinski-Tang": _styblinski_tang,
    }
    key = jax.random.key(0)
    return {f"{name}, s": timed(partial(_search, fun, key))[0] for name, fun in funs.items()}


def long_call() -> dict[str, float]:
    eager = partial(_search, _rastrigin, max_evals=10**6)
    calls = {"eager": eager, "jitted": jax.jit(eager)}
    times = fastest({name: partial(call, jax.random.key(0)) for name, call in calls.items()}, 4)
    return {f"a million evaluations, warm, {name}, s": seconds for name, seconds in times.items()}


def _miss(angles: jax.Array, pose: jax.Array) -> jax.Array:
    return jnp.sum((arm_pose(angles) - pose) ** 2)


def arm(n_targets: int = 1000) -> dict[str, float]:
    rng = np.random.default_rng(0)
    poses = jax.vmap(arm_pose)(rng.uniform(ARM_LOW, ARM_HIGH, (n_targets, 7)))
    middle, both = (ARM_LOW + ARM_HIGH) / 2, jax.jit(jax.value_and_grad(_miss))

    def reach(key: jax.Array, pose: jax.Array) -> jax.Array:
        options: Any = {"args": (pose,), "bounds": (ARM_LOW, ARM_HIGH), "target": _REACHED}
        return sbgd.global_minimize(_miss, middle, key=key, **options).fun

    def with_gradient(x: np.ndarray, pose: jax.Array) -> tuple[float, np.ndarray]:
        value, gradient = both(x, pose)
        if (value := float(value)) <= _REACHED:
            raise StopIteration
        return value, np.asarray(gradient)

    def restarts(pose: jax.Array) -> None:
        x0, box = middle, optimize.Bounds(ARM_LOW, ARM_HIGH)
        try:
            while True:
                optimize.minimize(with_gradient, x0, (pose,), "L-BFGS-B", jac=True, bounds=box)
                x0 = rng.uniform(ARM_LOW, ARM_HIGH)
        except StopIteration:
            pass

    ours = partial(jax.jit(jax.vmap(reach)), jax.random.split(jax.random.key(0), n_targets), poses)
    first, misses = timed(ours)
    restarts(poses[0])
    times = fastest({"vmap": ours, "L-BFGS-B": lambda: list(map(restarts, poses))}, 1)
    figures = {"share reached": float(jnp.mean(misses <= _REACHED)), "vmap, first call, s": first}
    figures |= {f"{name}, warm, s": seconds for name, seconds in times.items()}
    return {f"{n_targets:,} arm targets, {name}": figure for name, figure in figures.items()}


def main() -> None:
    parts = {part.__name__: part for part in (first_calls, long_call, arm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    print_head(alone(machine), "measure", "one core")
    for name in parser.parse_args().parts:
        for row in alone(parts[name]).items():
            print_row(*row)


if __name__ == "__main__":
    main()
