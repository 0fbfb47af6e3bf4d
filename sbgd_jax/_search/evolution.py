"""Following the mean of the best samples, which sees the funnel under a rugged surface.

This is section 8.3 of the paper made into a loop. The cloud's shape and size adapt as in the
matrix adaptation evolution strategy (Beyer and Sendhoff, 2017), which needs no decomposition. A
generation is several turns of samples, so that the population can grow while shapes stay fixed.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from sbgd_jax._descent.backend import Array, Backend, column
from sbgd_jax._search.space import Space, chooses_log, move, offset, scatter

_MOST_TURNS = 32  # In a generation.
# A cloud under this width that halves this often round the best point, to no gain, is over.
_NARROW, _IDLE_HALVINGS = 0.03, 3


class Cloud(NamedTuple):
    """The samples are steps of `size * shape @ z` from the mean, for standard normal z."""

    mean: Array
    size: Array
    shape: Array  # [d, d], or in many dimensions its diagonal [d, 1].
    path: Array  # Recent moves of the mean; a long path means that the size is too small.
    log: Array
    wide: Array  # It began across the region, and not round the best point.
    turns: Array  # In a generation.
    turn: Array
    shift: Array  # Sums over this generation: of the chosen z,
    moments: Array  # of their outer products,
    level: Array  # and of the median heights.
    record: Array  # The lowest level of a generation.
    stalled: Array
    best: Array
    height: Array
    width: Array  # When it last halved,
    halvings: Array  # and how often it has done so round the best point without a gain.
    rival: Array  # The best height of the search, a turn ago.
    runs: Array  # Those that are over.


@functools.cache
def _weights(samples: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights by rank for the mean and for the shape, and the effective count of parents."""
    raw = np.log(samples / 2 + 0.5) - np.log(np.arange(1, samples + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    good /= good.sum()
    return good, good - 0.5 * bad / bad.sum(), float(1 / np.sum(good**2))


def begin(ops: Backend, space: Space, dense: bool, runs: Array, best: Array, worst: Array) -> Cloud:
    """Two clouds in three are wide, with a growing population. The third lies round `best`."""
    xp, dim, dtype = ops.xp, len(best), best.dtype
    draws = ops.uniform(dim + 2, 1).astype(dtype)
    wide, log = runs % 3 != 2, chooses_log(draws[-1, 0] * (runs > 0))
    mean = xp.where(wide, scatter(xp, space, 0.25 + draws[:dim] / 2, log), best)
    shape = xp.eye(dim, dtype=dtype) * space.free if dense else space.free
    turns = xp.where(wide, xp.minimum(4 ** xp.minimum(runs - runs // 3, 3), _MOST_TURNS), 1)
    size = 0.5 * xp.where(wide, 1, 0.01 ** draws[-2, 0])
    zero, still = runs * 0, xp.zeros_like(mean)
    sums = still, xp.zeros_like(shape), xp.zeros_like(worst)
    return Cloud(
        mean,
        size,
        shape,
        still,
        log,
        wide,
        turns,
        zero,
        *sums,
        worst,
        zero,
        mean,
        worst,
        size,
        zero,
        worst,
        runs,
    )


def steps(ops: Backend, cloud: Cloud, z: Array) -> Array:
    """From the mean to the samples."""
    shape = cloud.size * cloud.shape
    return ops.matmul(shape, z) if shape.shape[1] > 1 else shape * z


def record(
    ops: Backend, cloud: Cloud, z: Array, points: Array, heights: Array
) -> tuple[Cloud, Array]:
    """Add a turn to the generation. Also gives the gap from its lowest height to its median."""
    xp, n = ops.xp, len(heights)
    ranks = ops.ranks(heights)
    for_mean, for_shape = (xp.asarray(table, z.dtype)[ranks] for table in _weights(n)[:2])
    weighted = z * for_shape
    dense = cloud.shape.shape[1] > 1
    moments = ops.matmul(weighted, z.T) if dense else (weighted * z).sum(1)[:, None]
    index, median = ranks.argmin(), xp.where(ranks == n // 2, heights, 0).sum()
    lower = heights[index] < cloud.height
    cloud = cloud._replace(
        turn=cloud.turn + 1,
        shift=cloud.shift + (z * for_mean).sum(1)[:, None],
        moments=cloud.moments + moments,
        level=cloud.level + median / cloud.turns,
        best=xp.where(lower, column(xp, points, index), cloud.best),
        height=xp.where(lower, heights[index], cloud.height),
    )
    return cloud, median - xp.where(median < xp.inf, heights[index], 0)


def adapt(ops: Backend, space: Space, samples: int, cloud: Cloud) -> Cloud:
    """Move, reshape and resize the cloud at the end of a generation."""
    xp, dim, turns = ops.xp, len(cloud.mean), cloud.turns.astype(cloud.mean.dtype)
    dense, parents = cloud.shape.shape[1] > 1, _weights(samples)[2] * turns
    path_rate = (parents + 2) / (dim + parents + 5)
    freedom = (dim + 2) ** 2 if dense else 3 * (dim + 2)
    shape_rate = xp.minimum(1, 2 * parents / (freedom + parents))
    shift, moments = cloud.shift / turns, cloud.moments / turns
    path = (1 - path_rate) * cloud.path + xp.sqrt(parents * path_rate * (2 - path_rate)) * shift
    stretched = ops.matmul(cloud.shape, moments) if dense else cloud.shape * moments
    growth = xp.exp(path_rate / 2 * xp.minimum((path * path).sum() / dim - 1, 1))
    return cloud._replace(
        mean=move(xp, space, cloud.mean, steps(ops, cloud, shift), cloud.log),
        size=cloud.size * growth,
        shape=cloud.shape + shape_rate / 2 * (stretched - 0.5 * cloud.shape),
        path=path,
        turn=cloud.turn * 0,
        shift=xp.zeros_like(shift),
        moments=xp.zeros_like(moments),
        level=xp.zeros_like(cloud.level),
        record=xp.minimum(cloud.level, cloud.record),
        stalled=xp.where(cloud.level < cloud.record, 0, cloud.stalled + 1),
    )


def review(
    xp: Any, space: Space, cloud: Cloud, spread: Array, best: Any, slack: Array
) -> tuple[Cloud, Array, Array]:
    """The cloud, whether it is over, and whether it has narrowed enough to be worth a descent.

    It is over once it is a point, has stalled, varies too little to get down to the `best` point,
    or is only closing in on that point, which a descent has reached long before.
    """
    width, eps = cloud.size * abs(cloud.shape).max(), float(xp.finfo(cloud.mean.dtype).eps)
    gap = xp.where(cloud.height < xp.inf, cloud.height - best.height, 0)
    flat = spread <= xp.maximum(slack, 1e-2 * gap)
    stalled = cloud.stalled > 20 + min(len(cloud.mean), 50)
    near = abs(offset(xp, space, cloud.mean, best.x, cloud.log)).max() < 5 * width
    narrower, gains = width < cloud.width / 2, best.height < cloud.rival - slack
    halvings = xp.where(gains | ~near | (width > _NARROW), 0, cloud.halvings + narrower)
    over = flat | stalled | (halvings >= _IDLE_HALVINGS) | ~(width > eps**0.75) | ~(width < 1 / eps)
    cloud = cloud._replace(
        width=xp.where(narrower, width, cloud.width), halvings=halvings, rival=best.height
    )
    return cloud, over, narrower
