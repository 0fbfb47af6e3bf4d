"""The constraints that hold a point, in NumPy or in JAX."""

from sbgd_jax._local.geometry import Box, precision, tolerated_violations
from sbgd_jax._local.solver import Constraints
from sbgd_jax._runtime.arrays import Array, matmul, namespace, positive_or_one


def is_active(constraints: Constraints, jacobian: Array, x: Array, unit: Array, box: Box) -> Array:
    """[m], the constraints that are at a limit, or beyond."""
    values, lower, upper = constraints
    room = namespace(x).minimum(values - lower, upper - values)
    return room <= tolerated_violations(jacobian, x, unit, box)


def decomposed(normals: Array, active: Array, held: Array) -> tuple[Array, ...]:
    """U, sigma and V' of the active normals, and the sizes by which the normals were divided.

    The held coordinates are left out. Singular values that are lost in rounding are 0.
    """
    xp = namespace(normals)
    normals = xp.where(active[:, None] & ~held & xp.isfinite(normals), normals, 0)
    sizes = positive_or_one(abs(normals).max(1))
    left, values, right = xp.linalg.svd(normals / sizes[:, None], full_matrices=False)
    values = xp.where(values > precision(values) ** 0.5, values, 0)
    return left, values, right, sizes


def pseudo_inverse(left: Array, values: Array, right: Array, sizes: Array) -> Array:
    """[d, m], of `decomposed` normals: from changes of the constraints to the shortest move."""
    inverses = namespace(values).where(values > 0, 1 / positive_or_one(values), 0)
    return matmul(right.T * inverses, left.T) / sizes


def tangent_projector(normals: Array, active: Array, held: Array) -> Array:
    """[d, d], onto the directions that keep the active constraints and the held coordinates."""
    _, values, right, _ = decomposed(normals, active, held)
    right = namespace(normals).where(values[:, None] > 0, right, 0)
    return namespace(normals).diag(~held).astype(right.dtype) - matmul(right.T, right)
