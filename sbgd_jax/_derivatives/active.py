"""The constraints that hold a point, in NumPy or in JAX."""

from sbgd_jax._descent.backend import Array, Backend
from sbgd_jax._search import penalty
from sbgd_jax._search.descent import FINEST
from sbgd_jax._search.penalty import Rows


def is_active(ops: Backend, rows: Rows, normals: Array, x: Array, unit: Array) -> Array:
    """[m], the constraints that are at a limit, or beyond."""
    xp = ops.xp
    sizes = xp.maximum(abs(x), FINEST * unit)
    magnitudes = penalty.magnitudes(
        ops, Rows(*(part[None] for part in rows)), normals[None], sizes[None]
    )
    room = xp.minimum(rows.values - rows.lower, rows.upper - rows.values)
    return penalty.is_feasible(xp, room, magnitudes[0])


def decomposed(ops: Backend, normals: Array, active: Array, held: Array) -> tuple[Array, ...]:
    """The active normals, each of size 1 and without the held coordinates: their SVD and sizes.

    Singular values that are lost in rounding are 0.
    """
    xp = ops.xp
    normals = xp.where(active[:, None] & ~held & xp.isfinite(normals), normals, 0)
    sizes = abs(normals).max(1)
    sizes = xp.where(sizes > 0, sizes, 1)
    left, values, right = xp.linalg.svd(normals / sizes[:, None], full_matrices=False)
    return (
        left,
        xp.where(values > float(xp.finfo(values.dtype).eps) ** 0.5, values, 0),
        right,
        sizes,
    )


def tangent_projector(ops: Backend, normals: Array, active: Array, held: Array) -> Array:
    """[d, d], onto the directions that keep the active constraints and the held coordinates."""
    _, values, right, _ = decomposed(ops, normals, active, held)
    right = ops.xp.where(values[:, None] > 0, right, 0)
    return ops.xp.diag(~held).astype(right.dtype) - ops.matmul(right.T, right)
