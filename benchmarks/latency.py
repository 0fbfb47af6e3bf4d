"""The time of a search as an eager call, under `jit` and under `vmap`, first and warm."""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import sbgd_jax as sbgd
from benchmarks import curves
from benchmarks.everyday import ARM_HIGH, ARM_LOW, arm_pose
from benchmarks.timing import alone, fastest, machine, print_head, print_row, timed

_REACHED = 1e-6


def _rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 5) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def _search(key: jax.Array, dim: int = 10, **options: Any) -> Any:
    return sbgd.global_minimize(_rastrigin, jnp.zeros(dim), key=key, spread=3, **options)


def _search_in_a_ball(key: jax.Array) -> Any:
    return _search(key, 5, constraints={"type": "ineq", "fun": lambda x: 8**2 - x @ x})


def _fit(key: jax.Array) -> Any:
    return curves.fit(curves.drawn()[1][0], key)


_CALLS = {"Rastrigin in 10 dimensions": _search, "in a ball in 5": _search_in_a_ball, "a fit": _fit}


def _plain_and_jitted(name: str) -> tuple[float, ...]:
    """The seconds of a first call and of a warm one, for each."""
    seconds = []
    for call in (_CALLS[name], jax.jit(_CALLS[name])):
        seeded = partial(call, jax.random.key(0))
        seconds += [timed(seeded)[0], fastest({name: seeded})[name]]
    return tuple(seconds)


def one_call() -> None:
    heads = "plain, first", "plain, warm", "under jit, first", "under jit, warm"
    print_head("One call on one core, seconds", "problem", *heads)
    for name in _CALLS:
        print_row(name, *alone(_plain_and_jitted, name))


def _miss(angles: jax.Array, pose: jax.Array) -> jax.Array:
    return jnp.sum((arm_pose(angles) - pose) ** 2)


def _arm(n_targets: int = 1000) -> dict[str, float]:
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
    return figures


def arm() -> None:
    print_head("1,000 poses of an arm", "measure", "one core")
    for row in alone(_arm).items():
        print_row(*row)


def main() -> None:
    parts = {part.__name__: part for part in (one_call, arm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    print(alone(machine))
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
