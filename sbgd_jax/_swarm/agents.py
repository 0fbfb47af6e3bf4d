"""What the algorithm asks of the engine: apply this to some of the agents."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax


class Queue(NamedTuple):
    """A list of agents: the first `size` entries of `slots` index the flattened [B * N]."""

    slots: jax.Array
    size: jax.Array


class Agents(Protocol):
    """Runs `function(objective, *inputs)` on tiles of T listed agents.

    Leaves of `inputs` are [B, N, ...], or have 1 for an axis along which they are shared; the
    function gets them as [T, ...], or [1, ...] if all agents share them. What it returns goes to
    the agents' places in `into`. `cost` is the count of numbers that the function touches for one
    agent, for work that does not call the objective.
    """

    @property
    def ladder(self) -> int:
        """How many step sizes to try at once."""

    def pack(self, mask: jax.Array) -> Queue:
        """List the agents of a [B, N] mask."""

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
        self, function: Callable[..., Any], queue: Queue, inputs: tuple[Any, ...], into: Any
    ) -> tuple[Any, Queue]:
        """Apply a function that returns (results, done), and list the agents not done."""
