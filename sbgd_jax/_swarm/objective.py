"""The objective as the algorithm sees it: a function of one flat vector, in an optional box."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp

Box = tuple[jax.Array, jax.Array] | None


class Tree(Protocol):
    """Converts between a flat point and the user's pytree, which optax optimizers need."""

    def flatten(self, tree: Any) -> jax.Array: ...
    def unflatten(self, flat: jax.Array) -> Any: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """All the data is in the leaves, so that trials with different data can share a tile.

    The methods take one point x [d], except the last three, which take a tile of T agents
    and an objective whose leaves have a leading axis of T, or of 1 where all agents share them.
    """

    value: Callable[[jax.Array], jax.Array]
    raw_gradient: Callable[[jax.Array], jax.Array]
    box: Box
    tree: Tree = dataclasses.field(metadata={"static": True})
    height_dtype: Any = dataclasses.field(metadata={"static": True})
    reverse_mode: bool = dataclasses.field(metadata={"static": True})

    def project(self, x: jax.Array) -> jax.Array:
        """The nearest point of the box."""
        return x if self.box is None else jnp.clip(x, *self.box)

    def blocked(self, x: jax.Array, uphill: jax.Array) -> jax.Array:
        """The coordinates in which the box stops a move against `uphill`."""
        if self.box is None:
            return jnp.zeros(x.shape, bool)
        lower, upper = self.box
        # Negated, so that a NaN slope on a bound blocks too.
        return ((x <= lower) & ~(uphill < 0)) | ((x >= upper) & ~(uphill > 0))

    def gradient(self, x: jax.Array) -> jax.Array:
        """The gradient, without the components that push against a bound."""
        gradient = jax.lax.optimization_barrier(self.raw_gradient(x))  # See `values`.
        return gradient if self.box is None else jnp.where(self.blocked(x, gradient), 0, gradient)

    def _unshared(self) -> tuple["Objective", Any]:
        axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, self)
        return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, self), axes

    def each(self, function: Callable[..., Any], *rows: Any) -> Any:
        """`function(objective, *row)` for each agent of a tile; `rows` have leaves [T, ...]."""
        objective, axes = self._unshared()
        return jax.vmap(function, (axes, *[0] * len(rows)))(objective, *rows)

    def values(self, points: jax.Array) -> jax.Array:
        """[L, T] values at points [d, L, T]. With the agents last, a CPU vectorises over them."""
        objective, axes = self._unshared()
        across = jax.vmap(lambda objective, x: objective.value(x), (axes, 1))
        # Without the barrier, XLA repeats the objective in each operation that reads the values.
        return jax.lax.optimization_barrier(jax.vmap(across, (None, 1))(objective, points))

    def heights(self, points: jax.Array) -> jax.Array:
        """[T] heights at points [T, d]. Every non-finite value ranks worst, as +inf."""
        values = self.values(points.T[:, None])[0]
        return jnp.where(jnp.isfinite(values), values, jnp.inf)
