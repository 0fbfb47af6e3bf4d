"""An evolution strategy, which follows the funnel under a rugged or stepped surface.

It is the matrix adaptation evolution strategy, a form of CMA-ES that needs no decomposition. A
generation samples x = m + sigma M z for standard normal z, and ranks them. With <.> a mean that is
weighted by rank, and mu the effective count of parents,

    m <- m + sigma M <z>
    s <- (1 - c_s) s + sqrt(mu c_s (2 - c_s)) <z>
    M <- M (I + c_1 / 2 (s s' - I) + c_mu / 2 <z z' - I>)
    sigma <- sigma exp(c_s / 2 (|s|^2 / d - 1)).

In the update of M the worse half has negative weights. In many dimensions M is diagonal. Each
restart has a larger population. A generation is then several batches, each ranked on its own, so
that no array changes its shape.

References: H.-G. Beyer and B. Sendhoff, "Simplify your covariance matrix adaptation evolution
strategy", IEEE Trans. Evolutionary Computation 21 (2017). The rates and weights are from N. Hansen,
"The CMA evolution strategy: a tutorial" (2016), and the restarts from A. Auger and N. Hansen, "A
restart CMA evolution strategy with increasing population size" (2005).
"""

import functools
from typing import NamedTuple

import numpy as np

from sbgd_jax._local.geometry import DIGITS, precision
from sbgd_jax._local.inverse_hessian import DENSE_UP_TO
from sbgd_jax._local.solver import Point
from sbgd_jax._runtime.arrays import Array, barrier, dot, matmul, namespace, vecmat, when
from sbgd_jax._runtime.draws import Draws
from sbgd_jax._search.minima import best_of, better_of, none_like
from sbgd_jax._search.space import Space

FIRST_SIGMA = 0.4  # In units. Hansen's is a fifth of the region's width.
MOST_DOUBLINGS = 6  # Each restart doubles the population, but no more often than this.
STAGNATION = 20  # A run ends after d plus this many generations without a lower median.


class Generation(NamedTuple):
    """Sums over the batches of a generation."""

    batches: Array
    shift: Array  # <z>
    moments: Array  # <z z' - I>, or its diagonal.
    median: Array


class Strategy(NamedTuple):
    """One run. Steps are in the space's units."""

    mean: Array
    sigma: Array
    matrix: Array  # M [d, d], or its diagonal [d].
    path: Array
    generation: Generation
    best: Point
    record: Array  # The lowest median of a generation,
    stagnant: Array  # and the generations since.
    restarts: Array
    has_led: Array  # Whether this run has had the best point of the search.

    @property
    def log(self) -> Array:
        """Whether this run uses the log scale, as the first one and every second one does."""
        return self.restarts % 2 == 0

    @property
    def batches(self) -> Array:
        """The count of batches in a generation."""
        return 2 ** namespace(self.mean).minimum(self.restarts, MOST_DOUBLINGS)


def least_population(dim: int) -> int:
    """Hansen's default."""
    return 4 + int(3 * np.log(dim))


@functools.cache
def _weights(count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights by rank in the updates of m and of M, and mu."""
    raw = np.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    good /= good.sum()
    return good, good - bad / bad.sum(), float(1 / np.sum(good**2))


def begin(draws: Draws, space: Space, restarts: Array, like: Point) -> Strategy:
    """A run from the middle half of the region."""
    xp, dim, nowhere = namespace(space.x0), len(space.x0), none_like(like)
    mean = space.scattered(draws.uniform(dim) - 0.5, restarts % 2 == 0)
    matrix = xp.diag(space.free) if dim <= DENSE_UP_TO else space.free
    zero, still = 0 * restarts, xp.zeros_like(mean)
    generation = Generation(zero, still, xp.zeros_like(matrix), xp.zeros_like(like.value))
    sigma = xp.full((), FIRST_SIGMA, mean.dtype)
    return Strategy(
        mean, sigma, matrix, still, generation, nowhere, nowhere.value, zero, restarts, zero > 0
    )


def _steps(strategy: Strategy, z: Array) -> Array:
    matrix = strategy.sigma * strategy.matrix
    return matmul(z, matrix.T) if matrix.ndim == 2 else z * matrix


def ask(draws: Draws, space: Space, strategy: Strategy, count: int) -> tuple[Array, Array]:
    """A batch of points, and their z."""
    z = draws.normal(count, len(space.x0)).astype(space.x0.dtype)
    return space.jumped(strategy.mean, _steps(strategy, z), strategy.log), z


def tell(
    space: Space, old: Strategy, z: Array, points: Point, best: Point, margin: Array
) -> tuple[Strategy, Array]:
    """The strategy after a batch, and whether its run is over. `best` is the search's."""
    xp, (count, dim), values = namespace(z), z.shape, points.value
    order = xp.argsort(values, stable=True)
    z, median = barrier((z[order], values[order[count // 2]]))
    for_mean, for_matrix = (table.astype(z.dtype) for table in _weights(count)[:2])
    if old.matrix.ndim == 2:
        moments = matmul(z.T * for_matrix, z) - for_matrix.sum() * xp.eye(dim, dtype=z.dtype)
    else:
        moments = vecmat(for_matrix, z * z - 1)
    sums = zip(old.generation, (1, vecmat(for_mean, z), moments, median), strict=True)
    generation = Generation(*(total + part for total, part in sums))
    new = old._replace(generation=generation, best=better_of(best_of(points), old.best))
    new = new._replace(has_led=old.has_led | (new.best.value <= best.value))
    whole = generation.batches >= old.batches
    new = when(whole, functools.partial(_adapted, space, count), new)

    width, eps = new.sigma * abs(new.matrix).max(), precision(z)
    level = median - values.min() <= margin
    sound = (width > eps**DIGITS) & (width < 1 / eps)
    return new, whole & (level | ~sound | (new.stagnant > STAGNATION + dim))


def _adapted(space: Space, count: int, old: Strategy) -> Strategy:
    xp, dim, matrix = namespace(old.mean), len(old.mean), old.matrix
    batches = old.generation.batches.astype(old.mean.dtype)
    shift, moments, median = (total / batches for total in old.generation[1:])
    mu = _weights(count)[2] * batches
    # A diagonal has fewer entries to learn (Ros and Hansen, 2008).
    entries = (dim + 2) ** 2 if matrix.ndim == 2 else 3 * (dim + 2)
    c_s, c_1 = (mu + 2) / (dim + mu + 5), 2 / (entries + mu)
    c_mu = xp.minimum(1 - c_1, c_1 * (mu - 1.75 + 1 / mu))

    path = barrier((1 - c_s) * old.path + xp.sqrt(mu * c_s * (2 - c_s)) * shift)
    if matrix.ndim == 2:
        change = matmul(matrix, c_1 * path[:, None] * path + c_mu * moments)
    else:
        change = matrix * (c_1 * path * path + c_mu * moments)
    return old._replace(
        mean=space.moved(old.mean, _steps(old, shift), old.log),
        sigma=old.sigma * xp.exp(c_s / 2 * xp.minimum(dot(path, path) / dim - 1, 1)),
        matrix=(1 - c_1 / 2) * matrix + change / 2,
        path=path,
        generation=Generation(*map(xp.zeros_like, old.generation)),
        record=xp.minimum(median, old.record),
        stagnant=xp.where(median < old.record, 0, old.stagnant + 1),
    )
