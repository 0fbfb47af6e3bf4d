"""The singular value decompositions of a batch of square matrices.

Compiled code takes Jacobi's method in two cases. For small matrices it is 3 to 5 times as fast as
LAPACK, whose time on them goes into checks and setup. For large ones on a GPU, JAX would call
cuSOLVER once for each matrix.

Reference: R. P. Brent and F. T. Luk, "The solution of singular-value and symmetric eigenvalue
problems on multiprocessor arrays", SIAM J. Scientific and Statistical Computing 6 (1985).
"""

import jax.numpy as jnp
import numpy as np

from sbgd_jax._local.geometry import precision
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array, barrier, namespace, norm, positive_or_one, repeat_while
from sbgd_jax._runtime.devices import platform_of

SMALL = 8  # The most columns of a small matrix. With more, LAPACK is nearly as fast.
_LARGEST_IN_A_BATCH = 32  # For cuSOLVER.
_MOST_SWEEPS = 30  # As in LAPACK's dgesvj. About five are usual.


def _library_takes_one_by_one(matrices: Array) -> bool:
    is_large = namespace(matrices) is jnp and matrices.shape[-1] > _LARGEST_IN_A_BATCH
    return is_large and platform_of() not in ("cpu", "tpu")


def svd(matrices: Array) -> tuple[Array, Array]:
    """U diag(sigma) and V, of finite matrices [..., d, d]. Sigma is in no order."""
    xp = namespace(matrices)
    if (xp is jnp and matrices.shape[-1] <= SMALL) or _library_takes_one_by_one(matrices):
        return _by_rotations(matrices)
    u, sigma, vt = xp.linalg.svd(matrices)
    return u * sigma[..., None, :], vt.mT


def values_and_axes(matrices: Array) -> tuple[Array, Array]:
    """Sigma and V, for a caller that needs them too seldom to compile Jacobi's method for speed."""
    if _library_takes_one_by_one(matrices):
        u_sigma, v = _by_rotations(matrices)
        return norm(u_sigma.mT), v
    _, sigma, vt = namespace(matrices).linalg.svd(matrices)
    return sigma, vt.mT


def _by_rotations(matrices: Array) -> tuple[Array, Array]:
    """The one-sided Jacobi method, with all columns paired in each round as in a tournament.

    Rotations from the right make the columns of A orthogonal, so that A V = U diag(sigma). Columns
    a and b become (a - t b) c and (b + t a) c, where c = 1 / sqrt(1 + t^2) and

        t = a'b / (h + sign(h) sqrt(h^2 + (a'b)^2)),  with h = (b'b - a'a) / 2.
    """
    dim, eps = matrices.shape[-1], precision(matrices)
    pairs = (dim + 1) // 2
    seats, ring = np.arange(2 * pairs), np.r_[1:pairs, 2 * pairs - 1 : pairs - 1 : -1]
    seats[ring] = np.roll(ring, 1)

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, has_turned = state
        a, b = columns[:pairs], columns[pairs:]
        aa, bb, ab = ((x * y)[:, :dim].sum(1, keepdims=True) for x, y in ((a, a), (b, b), (a, b)))
        # A column that is lost in rounding would never settle.
        skew = abs(ab) > dim * eps * (jnp.sqrt(aa * bb) + eps**2)
        h = (bb - aa) / 2
        t = barrier(jnp.where(skew, ab / (h + jnp.copysign(jnp.sqrt(h * h + ab * ab), h)), 0))
        c = 1 / jnp.sqrt(1 + t * t)
        columns = jnp.concatenate([(a - t * b) * c, (b + t * a) * c])
        return columns[seats], has_turned | (t != 0).any()

    # After a whole sweep each column is back in its place. Only then does a GPU's host wait.
    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        return *loops.fori_loop(0, len(ring), rotate, (state[0], jnp.bool_(False))), state[2] + 1

    # A above V, with the batch axes last, and a column of zeros to make the count even.
    size = positive_or_one(abs(matrices).max((-2, -1), keepdims=True))
    identity = jnp.broadcast_to(jnp.eye(dim, dtype=matrices.dtype), matrices.shape)
    columns = jnp.concatenate([matrices / size, identity], axis=-2).T
    columns = jnp.concatenate([columns, jnp.zeros_like(columns[: dim % 2])])
    first = columns, jnp.bool_(True), jnp.int32(0)
    both = repeat_while(lambda now: now[1] & (now[2] < _MOST_SWEEPS), sweep, first)[0][:dim].T
    return size * both[..., :dim, :], both[..., dim:, :]
