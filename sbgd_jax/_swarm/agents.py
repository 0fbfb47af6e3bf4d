"""What the algorithm asks of the engine: apply this to some of the agents."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp


class Queue(NamedTuple):
    """A list of agents: the first `size` entries of `slots` index the flattened [N * B]."""

    slots: jax.Array
    size: jax.Array


def everyone(size: int, unless: jax.Array | bool = False) -> Queue:
    """The queue of all agents, or an empty one. It compiles faster than packing a mask."""
    return Queue(jnp.arange(size, dtype=jnp.int32), jnp.where(unless, 0, jnp.int32(size)))


class Agents(Protocol):
    """Runs `function(objective, *inputs)` on tiles of T listed agents.

    Leaves of `inputs` are [N, B, ...], [1, B, ...] if a trial's agents share them, or
    [1, 1, ...]; the
    function gets them as [T, ...], or [1, ...] if all agents share them. What it returns goes to
    the agents' places in `into`. `cost` is the count of numbers that the function touches for one
    agent, for work that does not call the objective.
    """

    @property
    def ladder(self) -> int:
        """How many step sizes to try at once."""

    def pack(self, mask: jax.Array) -> Queue:
        """List the agents of a [N, B] mask."""

    def map(
        self,
        function: Callable[..., Any],
        queue: Queue,
        inputs: tuple[Any, ...],
        into: Any,
        cost: int | None = None,
    ) -> Any:
        """Apply the function."""

    def sift(
        self,
        function: Callable[..., Any],
        queue: Queue,
        inputs: tuple[Any, ...],
        into: Any,
        ladder: bool = False,
    ) -> tuple[Any, Queue]:
        """Apply a function that returns (results, done), and list the agents not done.

        With `ladder`, the function evaluates a whole ladder of points for each agent.
        """
