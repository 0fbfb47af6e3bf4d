"""Following the mean of the best samples, which sees the funnel under a rugged surface.

This is section 8.3 of the paper made into a loop. The cloud's shape and size adapt as in the
matrix adaptation evolution strategy (Beyer and Sendhoff, 2017), which needs no decomposition.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._engine.problem import shared
from sbgd_jax._engine.tile import heights
from sbgd_jax._search.quasi_newton import DENSE_UP_TO
from sbgd_jax._swarm.objective import FlatObjective

_SAMPLES = 128


class Cloud(NamedTuple):
    """The samples are `mean + size * shape @ z` for standard normal z."""

    mean: jax.Array
    size: jax.Array
    shape: jax.Array  # [d, d], or in many dimensions its diagonal.
    path: jax.Array  # Recent moves of the mean; a long path means that the size is too small.
    best: jax.Array
    height: jax.Array
    level: jax.Array  # The lowest that the median sample has been.
    stalled: jax.Array
    nfev: jax.Array


def contract(
    objective: FlatObjective,
    key: jax.Array,
    mean: jax.Array,
    widths: jax.Array,
    max_evals: jax.Array,
) -> Cloud:
    """Shrink a cloud until it is a point, stalls, or has used its evaluations."""
    dim, dtype, dense = len(mean), mean.dtype, len(mean) <= DENSE_UP_TO
    ranks = np.log(_SAMPLES / 2 + 0.5) - np.log(np.arange(1, _SAMPLES // 2 + 1))
    weights = jnp.asarray(ranks / ranks.sum(), dtype)
    parents = float(ranks.sum() ** 2 / np.sum(ranks**2))
    path_rate = (parents + 2) / (dim + parents + 5)
    shape_rate = min(1, 2 * parents / ((dim + 2) ** (2 if dense else 1) + parents))

    def generation(cloud: Cloud) -> Cloud:
        z = jax.random.normal(jax.random.fold_in(key, cloud.nfev), (_SAMPLES, dim), jnp.float32)
        z = jax.lax.optimization_barrier(z).astype(dtype)
        offsets = z @ cloud.shape.T if dense else z * cloud.shape[None]
        wanted = cloud.mean[None] + cloud.size * offsets
        points = jax.vmap(objective.project)(wanted)
        values = heights(shared(objective), points)
        order = jnp.argsort(values)
        chosen, z = order[: len(weights)], z[order[: len(weights)]]
        path = (1 - path_rate) * cloud.path
        path += math.sqrt(parents * path_rate * (2 - path_rate)) * (weights @ z)
        if dense:
            stretched = cloud.shape @ ((z.T * weights[None]) @ z)
        else:
            stretched = cloud.shape * (weights @ z**2)
        growth = jnp.exp(path_rate / 2 * jnp.minimum(path @ path / dim - 1, 1))
        improves, level = values[order[0]] < cloud.height, values[chosen[-1]]
        return Cloud(
            mean=objective.project(weights @ wanted[chosen]),
            size=cloud.size * growth,
            shape=cloud.shape + shape_rate / 2 * (stretched - cloud.shape),
            path=path,
            best=jnp.where(improves, points[order[0]], cloud.best),
            height=jnp.where(improves, values[order[0]], cloud.height),
            level=jnp.minimum(level, cloud.level),
            stalled=jnp.where(level < cloud.level, 0, cloud.stalled + 1),
            nfev=cloud.nfev + _SAMPLES,
        )

    def goes_on(cloud: Cloud) -> jax.Array:
        width = cloud.size * jnp.max(jnp.abs(cloud.shape))
        finest = jnp.finfo(dtype).eps.item() ** (2 / 3)
        return (width > finest) & (cloud.stalled < 20 + min(dim, 50)) & (cloud.nfev < max_evals)

    worst = jnp.full((), jnp.inf, objective.height_dtype)
    shape, zero = jnp.diag(widths) if dense else widths, jnp.int32(0)
    start = Cloud(mean, jnp.ones((), dtype), shape, 0 * mean, mean, worst, worst, zero, zero)
    return jax.lax.while_loop(goes_on, generation, start)
