"""The objective as the algorithm sees it: a function of one flat vector, in an optional box."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from sbgd_jax._local.geometry import blocked, clip

Box = tuple[jax.Array, jax.Array] | None


class Tree(Protocol):
    """Converts between a flat point and the user's pytree, which optax optimizers need."""

    @property
    def dim(self) -> int: ...
    def flatten(self, tree: Any) -> jax.Array: ...
    def unflatten(self, flat: jax.Array) -> Any: ...


class Cost(NamedTuple):
    """Estimates for one value of the objective."""

    work: float  # In additions.
    width: int  # The count of numbers in its largest intermediate array.
    elementary: frozenset[str]  # Which of sin, cos, exp and log it has.
    on_host: bool  # It calls back into Python, one point at a time.
    may_raise: bool  # It has a callback that is not `from_numpy`'s, such as a check at run time.
    differences: int  # The further values that a gradient takes, if by finite differences.
    loops: bool  # It has loops or branches that may depend on the point.
    length: int  # The count of operations that the compiler sees.
    fits_kernel: bool  # A CPU can run all its operations in one kernel.

    def of_an_agent(self, dim: int) -> float:
        """The work of a value, with an agent's own arithmetic for it."""
        return self.work + 10 * dim + 20

    def beside(self, other: "Cost") -> "Cost":
        """Of two functions that are evaluated together."""
        return Cost._make(map(max, self, other))._replace(work=self.work + other.work)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatObjective:
    """All the data is in the leaves, so that trials with different data can run together."""

    value: Callable[[jax.Array], jax.Array]
    value_and_gradient: Callable[[jax.Array], tuple[Any, jax.Array]]
    box: Box
    tree: Tree = dataclasses.field(metadata={"static": True})
    height_dtype: Any = dataclasses.field(metadata={"static": True})
    reverse_mode: bool = dataclasses.field(metadata={"static": True})
    cost: Cost = dataclasses.field(metadata={"static": True})
    # Those of a user's `shard_map` along which the task varies.
    axes: frozenset[Any] = dataclasses.field(metadata={"static": True})

    def raw_gradient(self, x: jax.Array) -> jax.Array:
        """The gradient, whatever the bounds."""
        return self.value_and_gradient(x)[1]

    def project(self, x: jax.Array) -> jax.Array:
        """The nearest point of the box."""
        return clip(self.box, x)

    def blocked(self, x: jax.Array, uphill: jax.Array) -> jax.Array:
        """The coordinates in which the box stops a move against `uphill`."""
        return blocked(self.box, x, uphill)

    def gradient(self, x: jax.Array) -> jax.Array:
        """The gradient, without the components that push against a bound."""
        gradient = self.raw_gradient(x)
        return gradient if self.box is None else jnp.where(self.blocked(x, gradient), 0, gradient)
