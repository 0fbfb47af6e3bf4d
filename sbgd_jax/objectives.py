"""The paper's test functions, each with its minimizer and least value.

Every one takes the paper's two shifts: `shift` (B) moves the function along each axis, and
`offset` (C) lifts it.

>>> rastrigin = sbgd.objectives.rastrigin(3, shift=5, offset=1)
>>> float(rastrigin(rastrigin.minimizer)), rastrigin.minimum
(1.0, 1.0)
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sbgd_jax._arguments.checks import size

__all__ = [
    "Objective",
    "ackley",
    "drop_wave",
    "flat_basins",
    "rastrigin",
    "rastrigin_sum",
    "rosenbrock",
]

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A function of a point [dim]. Its shifts are traced, so new ones do not recompile.

    Attributes:
        shift: How far it is moved along each axis.
        offset: What is added to its values.
        name: That of its formula.
        dim: The count of coordinates.
    """

    shift: Any
    offset: Any
    name: str = dataclasses.field(metadata=_STATIC)
    dim: int = dataclasses.field(metadata=_STATIC)
    _formula: Callable[[jax.Array], jax.Array] = dataclasses.field(metadata=_STATIC, repr=False)
    _argmin: float = dataclasses.field(metadata=_STATIC, repr=False)
    _min: float = dataclasses.field(metadata=_STATIC, repr=False)

    def __call__(self, x: ArrayLike) -> jax.Array:
        point = jnp.atleast_1d(jnp.asarray(x))
        if point.shape != (self.dim,):
            raise ValueError(
                f"{self.name} was made for points of shape ({self.dim},), got {jnp.shape(x)}. "
                "Set its dim, or use jax.vmap for many points."
            )
        if not jnp.issubdtype(point.dtype, jnp.floating):
            point = point.astype(float)
        shift, offset = (jnp.asarray(value, point.dtype) for value in (self.shift, self.offset))
        return self._formula(point - shift) + offset

    @property
    def minimizer(self) -> jax.Array:
        """[dim], the global minimizer."""
        return jnp.full(self.dim, self._argmin) + self.shift

    @property
    def minimum(self) -> Any:
        """The least value."""
        return self._min + self.offset


def _make(
    formula: Callable[[jax.Array], jax.Array],
    dim: int,
    shift: ArrayLike,
    offset: ArrayLike,
    argmin: float = 0.0,
    least: float = 0.0,
) -> Objective:
    shift, offset = (float(v) if isinstance(v, int | float) else v for v in (shift, offset))
    name = formula.__name__.lstrip("_")
    return Objective(shift, offset, name, size(dim, "dim"), formula, argmin, least)


def _root(square: jax.Array) -> jax.Array:
    """The square root, with derivative 0 instead of NaN at the cusp."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def _flat_basins(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.exp(jnp.sin(2 * x**2)) + (x - jnp.pi / 2) ** 2 / 10)


def _ackley(x: jax.Array) -> jax.Array:
    funnel = jnp.exp(-0.2 * _root(jnp.mean(x**2)))
    return -20 * funnel - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x))) + 20 + jnp.e


def _rastrigin_sum(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x) + 10)


def _rastrigin(x: jax.Array) -> jax.Array:
    return _rastrigin_sum(x) / len(x)


def _drop_wave(x: jax.Array) -> jax.Array:
    square = jnp.sum(x**2)
    return -(1 + jnp.cos(12 * _root(square))) / (square / 2 + 2)


def _rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


def flat_basins(dim: int = 1, shift: ArrayLike = 0.0, offset: ArrayLike = 0.0) -> Objective:
    """`exp(sin(2 x**2)) + (x - pi/2)**2 / 10`, in one dimension only.

    Args:
        dim: The count of coordinates.
        shift: Moves the function along each axis.
        offset: Is added to its values.

    Returns:
        An `Objective`.

    Raises:
        ValueError: If `dim` is not 1.
    """
    if dim != 1:
        raise ValueError(f"flat_basins has one dimension, got dim={dim}.")
    return _make(_flat_basins, dim, shift, offset, 1.5354988301250134, 0.36800582802252846)


def ackley(dim: int = 2, shift: ArrayLike = 0.0, offset: ArrayLike = 0.0) -> Objective:
    """`-20 exp(-0.2 sqrt(mean(x**2))) - exp(mean(cos(2 pi x))) + 20 + e`.

    Args:
        dim: The count of coordinates.
        shift: Moves the function along each axis.
        offset: Is added to its values.

    Returns:
        An `Objective`.

    Raises:
        ValueError: If `dim` is under 1.
    """
    return _make(_ackley, dim, shift, offset)


def rastrigin(dim: int = 2, shift: ArrayLike = 0.0, offset: ArrayLike = 0.0) -> Objective:
    """`mean(x**2 - 10 cos(2 pi x) + 10)`: the paper's form, with the factor 1/d.

    Args:
        dim: The count of coordinates.
        shift: Moves the function along each axis.
        offset: Is added to its values.

    Returns:
        An `Objective`.

    Raises:
        ValueError: If `dim` is under 1.
    """
    return _make(_rastrigin, dim, shift, offset)


def rastrigin_sum(dim: int = 2, shift: ArrayLike = 0.0, offset: ArrayLike = 0.0) -> Objective:
    """`sum(x**2 - 10 cos(2 pi x) + 10)`: the usual form, without the factor 1/d.

    Args:
        dim: The count of coordinates.
        shift: Moves the function along each axis.
        offset: Is added to its values.

    Returns:
        An `Objective`.

    Raises:
        ValueError: If `dim` is under 1.
    """
    return _make(_rastrigin_sum, dim, shift, offset)


def drop_wave(dim: int = 2, shift: ArrayLike = 0.0, offset: ArrayLike = 0.0) -> Objective:
    """`-(1 + cos(12 |x|)) / (|x|**2 / 2 + 2)`.

    Args:
        dim: The count of coordinates.
        shift: Moves the function along each axis.
        offset: Is added to its values.

    Returns:
        An `Objective`.

    Raises:
        ValueError: If `dim` is under 1.
    """
    return _make(_drop_wave, dim, shift, offset, least=-1.0)


def rosenbrock(dim: int = 2, shift: ArrayLike = 0.0, offset: ArrayLike = 0.0) -> Objective:
    """`sum((1 - x[i])**2 + 100 (x[i+1] - x[i]**2)**2)`, in two or more dimensions.

    Args:
        dim: The count of coordinates.
        shift: Moves the function along each axis.
        offset: Is added to its values.

    Returns:
        An `Objective`.

    Raises:
        ValueError: If `dim` is under 2.
    """
    return _make(_rosenbrock, size(dim, "dim", 2), shift, offset, argmin=1.0)
