"""The singular value decomposition of many small matrices, by the one-sided Jacobi method.

Rotations from the right make the columns of A orthogonal, so that A V = U diag(sigma). Columns a
and b become (a - t b) c and (b + t a) c, where c = 1 / sqrt(1 + t^2) and

    t = a'b / (h + sign(h) sqrt(h^2 + (a'b)^2)),  with h = (b'b - a'a) / 2.

Each round pairs all columns, as in a round-robin tournament. In a compiled loop that is 3 to 5
times as fast as LAPACK, whose time on a small matrix goes into checks and setup.

Reference: R. P. Brent and F. T. Luk, "The solution of singular-value and symmetric eigenvalue
problems on multiprocessor arrays", SIAM J. Scientific and Statistical Computing 6 (1985).
"""

import jax.numpy as jnp
import numpy as np

from sbgd_jax._local.geometry import precision
from sbgd_jax._runtime.arrays import Array, barrier, namespace, positive_or_one, repeat_while

SMALL = 8  # Columns. With more, LAPACK is nearly as fast.
_MOST_SWEEPS = 30  # As in LAPACK's dgesvj. About five are usual.


def svd(matrices: Array) -> tuple[Array, Array]:
    """U diag(sigma) and V, of finite matrices [..., d, d]. Sigma is in no order."""
    xp = namespace(matrices)
    if xp is jnp and matrices.shape[-1] <= SMALL:
        return _by_rotations(matrices)
    u, sigma, vt = xp.linalg.svd(matrices)
    return u * sigma[..., None, :], vt.mT


def _by_rotations(matrices: Array) -> tuple[Array, Array]:
    dim, eps = matrices.shape[-1], precision(matrices)
    pairs = (dim + 1) // 2
    seats, ring = np.arange(2 * pairs), np.r_[1:pairs, 2 * pairs - 1 : pairs - 1 : -1]
    seats[ring] = np.roll(ring, 1)

    def rotate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, rounds, quiet = state
        a, b = columns[:pairs], columns[pairs:]
        aa, bb, ab = ((x * y)[:, :dim].sum(1, keepdims=True) for x, y in ((a, a), (b, b), (a, b)))
        # A column that is lost in rounding would never settle.
        skew = abs(ab) > dim * eps * (jnp.sqrt(aa * bb) + eps**2)
        h = (bb - aa) / 2
        t = barrier(jnp.where(skew, ab / (h + jnp.copysign(jnp.sqrt(h * h + ab * ab), h)), 0))
        c = 1 / jnp.sqrt(1 + t * t)
        columns = jnp.concatenate([(a - t * b) * c, (b + t * a) * c])
        return columns[seats], rounds + 1, jnp.where((t != 0).any(), 0, quiet + 1)

    def goes_on(state: tuple[Array, ...]) -> Array:
        _, rounds, quiet = state
        seated = rounds % len(ring) == 0  # After a whole sweep, each column is back in its place.
        return (rounds < _MOST_SWEEPS * len(ring)) & ~(seated & (quiet >= len(ring)))

    # A above V, with the batch axes last, and a column of zeros to make the count even.
    size = positive_or_one(abs(matrices).max((-2, -1), keepdims=True))
    identity = jnp.broadcast_to(jnp.eye(dim, dtype=matrices.dtype), matrices.shape)
    columns = jnp.concatenate([matrices / size, identity], axis=-2).T
    columns = jnp.concatenate([columns, jnp.zeros_like(columns[: dim % 2])])
    both = repeat_while(goes_on, rotate, (columns, jnp.int32(0), jnp.int32(0)))[0][:dim].T
    return size * both[..., :dim, :], both[..., dim:, :]
