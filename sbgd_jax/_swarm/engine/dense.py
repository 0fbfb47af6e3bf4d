"""Applying a function to all agents of a block at once, and keeping the results of a mask.

The dead agents cost arithmetic here. In return an iteration has few operations and few loops, and
on an accelerator each operation is a launch and each turn of a loop a round trip to the host.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from chex import ArrayTree

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array, select
from sbgd_jax._swarm.descent import (
    Backtracking,
    Evaluated,
    Stepped,
    Work,
    aim,
    blank_heading,
    evaluated,
)
from sbgd_jax._swarm.engine.task import of_trials
from sbgd_jax._swarm.engine.tiles import Accepted, BlockEngine, at_all, line_of, over, try_ladder

_T = TypeVar("_T")


@dataclasses.dataclass(frozen=True)
class DenseEngine(BlockEngine):
    """The `Engine` that works on every agent, alive or not."""

    @property
    def _objectives(self) -> JaxProblem:
        return of_trials(self.objective, self.trials, self.n_trials)

    def map(
        self, work: Work, who: Array, inputs: ArrayTree, into: ArrayTree, cost: int | None = None
    ) -> ArrayTree:
        return jax.tree.map(partial(select, who), at_all(work, self._objectives, *inputs), into)

    def heights(self, positions: jax.Array, who: jax.Array, into: jax.Array) -> jax.Array:
        return jnp.where(who, self.evaluate(positions, who, (into, None))[0], into)

    def evaluate(self, positions: jax.Array, who: jax.Array, into: Evaluated) -> Evaluated:
        at = partial(evaluated, with_gradient=into[1] is not None)
        return at_all(at, self._objectives, positions)

    def backtrack(self, swarm: Swarm, who: jax.Array, how: Backtracking) -> Stepped:
        box, ladder = self.objective.box, self.sizes.ladder
        agents = swarm.positions, swarm.heights, how.relative_mass, swarm.memory
        blank = blank_heading(how.direction, box is not None, swarm)
        heading = self.map(partial(aim, how.direction), who, agents, blank)
        moves = who & jnp.isfinite(heading.slope)
        heading = heading._replace(uphill=jnp.where(moves[..., None], heading.uphill, 0))
        lines = line_of(box, swarm.positions, swarm.heights, how.demand, heading)

        def descend_ladder(carry: tuple[jax.Array, Accepted, jax.Array]) -> ArrayTree:
            tried, found, searching = carry
            rows = lines, how.steps(tried, ladder), tried[None, None], how.most_tries
            new, done = over(partial(try_ladder, self._objectives), *rows)
            return tried + ladder, select(searching, new, found), searching & ~done

        # An agent without a finite slope counts one try, as in the other schedules.
        nothing = Accepted(jnp.zeros_like(how.demand), swarm.heights, who.astype(jnp.int32))
        first = jnp.int32(0), nothing, moves
        found = loops.while_loop(lambda carry: carry[2].any(), descend_ladder, first)[1]
        return self.stepped(swarm, heading, found)

    def may_merge(self, positions: jax.Array, alive: jax.Array, reach: jax.Array) -> jax.Array:
        """A search for the crowded agents would save nothing, since all are worked on."""
        return alive

    def unless(
        self, is_needless: jax.Array, work: Callable[[], _T], shortcut: Callable[[], _T]
    ) -> _T:
        """A branch would make the host wait."""
        return work()
