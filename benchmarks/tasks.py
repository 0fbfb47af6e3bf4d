"""Tasks that JAX programs bring to a swarm, each with many instances. They need float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import everyday
from sbgd_jax.objectives import ackley, rastrigin

_ACQUISITION_POINTS, _LENGTH_SCALE = 40, 0.3
_TORQUES, _DT = 25, 0.2
_COMPONENTS, _SAMPLES = 12, 300


class Task(NamedTuple):
    """`fun(x, instance)` in a box. `draw(key)` gives an instance, and `budget` counts evaluations.

    A value within `tolerance(least)` of an instance's least is a right answer. If the `least` is
    None, the lowest value that any solver has found stands for it.
    """

    fun: Callable[[jax.Array, Any], jax.Array]
    draw: Callable[[jax.Array], Any]
    low: np.ndarray
    high: np.ndarray
    budget: int
    least: float | None
    tolerance: Callable[[Any], Any] = lambda least: 1e-6 + 1e-4 * abs(least)

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2


def acquisition() -> Task:
    """The expected improvement of a Gaussian process, in 6 dimensions."""

    def kernel(one: jax.Array, other: jax.Array) -> jax.Array:
        return jnp.exp(-jnp.sum((one - other) ** 2, axis=-1) / (2 * _LENGTH_SCALE**2))

    def draw(key: jax.Array) -> Any:
        first, second = jax.random.split(key)
        points = jax.random.uniform(first, (_ACQUISITION_POINTS, 6))
        covariance = kernel(points[:, None], points) + 1e-6 * jnp.eye(len(points))
        values = jax.random.multivariate_normal(second, jnp.zeros(len(points)), covariance)
        inverse = jnp.linalg.inv(covariance)
        return points, inverse, inverse @ values, values.min()

    def fun(x: jax.Array, instance: Any) -> jax.Array:
        points, inverse, weights, least = instance
        k = kernel(x, points)
        deviation = jnp.sqrt(jnp.maximum(1 - k @ inverse @ k, 1e-12))
        z = (least - k @ weights) / deviation
        return -deviation * (z * jax.scipy.stats.norm.cdf(z) + jax.scipy.stats.norm.pdf(z))

    return Task(fun, draw, np.zeros(6), np.ones(6), 2100, None, lambda least: 0.01 * abs(least))


def arm() -> Task:
    """The angles that give a seven-joint arm a pose that it can reach."""
    low, high = everyday.ARM_LOW, everyday.ARM_HIGH

    def draw(key: jax.Array) -> jax.Array:
        return everyday.arm_pose(jax.random.uniform(key, (7,), minval=low, maxval=high))

    return Task(
        lambda x, pose: jnp.sum((everyday.arm_pose(x) - pose) ** 2), draw, low, high, 2000, 0.0
    )


def pendulum() -> Task:
    """Weak torques that swing a hanging pendulum up."""

    def fun(torques: jax.Array, start: jax.Array) -> jax.Array:
        def step(state: jax.Array, torque: jax.Array) -> tuple[jax.Array, jax.Array]:
            speed = state[1] + _DT * (torque + 5 * jnp.sin(state[0]))
            angle = state[0] + _DT * speed
            cost = 2 * (1 - jnp.cos(angle)) + 0.1 * speed**2 + 0.01 * torque**2
            return jnp.stack([angle, speed]), cost

        return jax.lax.scan(step, start, torques)[1].sum()

    def draw(key: jax.Array) -> jax.Array:
        return jnp.array([jnp.pi, 0]) + 0.3 * jax.random.normal(key, (2,))

    box = np.full(_TORQUES, -2.0), np.full(_TORQUES, 2.0)
    return Task(fun, draw, *box, 4000, None, lambda least: 0.01 * abs(least))


def mixture() -> Task:
    """The means of twelve Gaussians in the plane, by their likelihood."""

    def draw(key: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        means = jax.random.uniform(first, (_COMPONENTS, 2), minval=-8, maxval=8)
        noise = 0.5 * jax.random.normal(second, (_SAMPLES, 2))
        return means[np.arange(_SAMPLES) % _COMPONENTS] + noise

    def fun(x: jax.Array, samples: jax.Array) -> jax.Array:
        squares = jnp.sum((samples[:, None] - x.reshape(-1, 2)) ** 2, axis=-1)
        return -jax.nn.logsumexp(-2 * squares, axis=1).mean()

    box = np.full(2 * _COMPONENTS, -10.0), np.full(2 * _COMPONENTS, 10.0)
    return Task(fun, draw, *box, 2000, None, lambda _: 1e-3)


def _shifted(objective: Any, reach: float) -> Task:
    def draw(key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, (objective.dim,), minval=-reach / 2, maxval=reach / 2)

    box = np.full(objective.dim, -reach), np.full(objective.dim, reach)
    return Task(lambda x, shift: objective(x - shift), draw, *box, 5000, 0.0, lambda _: 1e-3)


def orbit() -> Task:
    """A planet's orbit. All instances are the same, and only the seeds differ."""
    loss, _, low, high, good, _ = everyday.orbit()
    return Task(lambda x, _: loss(x), lambda _: 0.0, low, high, 20_000, good, lambda _: 0.0)


TASKS: dict[str, Callable[[], Task]] = {
    "acquisition": acquisition,
    "arm": arm,
    "pendulum": pendulum,
    "mixture": mixture,
    "rastrigin": lambda: _shifted(rastrigin(4), 5.12),
    "ackley": lambda: _shifted(ackley(16), 10.0),
    "orbit": orbit,
}
