"""Applying a function to just the listed agents, in tiles of a fixed size."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from chex import ArrayTree

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._swarm.descent import (
    Backtracking,
    Evaluated,
    Stepped,
    Work,
    aim,
    blank_heading,
    evaluated,
)
from sbgd_jax._swarm.engine import neighbours
from sbgd_jax._swarm.engine.rows import Queue, append, empty, pack, put, take
from sbgd_jax._swarm.engine.task import of_trials
from sbgd_jax._swarm.engine.tiles import Accepted, BlockEngine, each, heights, line_of, try_ladder


@dataclasses.dataclass(frozen=True)
class PackedEngine(BlockEngine):
    """The `Engine` that spends nothing on dead agents and on searches that have ended."""

    may_merge = staticmethod(neighbours.may_merge)
    unless = staticmethod(loops.unless)

    def map(
        self, work: Work, who: Array, inputs: ArrayTree, into: ArrayTree, cost: int | None = None
    ) -> ArrayTree:
        tile = self.sizes.wide_tile if cost is None else max(self.sizes.scratch // cost, 1)
        return self._apply(partial(each, work), who, inputs, into, tile)

    def heights(self, positions: jax.Array, who: jax.Array, into: jax.Array) -> jax.Array:
        return self._apply(heights, who, (positions,), into, self.sizes.wide_tile)

    def evaluate(self, positions: jax.Array, who: jax.Array, into: Evaluated) -> Evaluated:
        at = partial(evaluated, with_gradient=into[1] is not None)
        return self.map(at, who, (positions,), into)

    def backtrack(self, swarm: Swarm, who: jax.Array, how: Backtracking) -> Stepped:
        box, ladder, most = self.objective.box, self.sizes.ladder, how.most_tries

        # Many light agents accept the longest step, so it is tried alone, along with the gradient.
        def begin(tile: JaxProblem, agent: ArrayTree, demand: Array, step: Array) -> ArrayTree:
            heading = each(partial(aim, how.direction), tile, *agent)
            moves = jnp.isfinite(heading.slope)
            heading = heading._replace(uphill=jnp.where(moves[:, None], heading.uphill, 0))
            rung = step[:, None], jnp.int32(0), jnp.int32(1)
            found, _ = try_ladder(tile, line_of(box, agent[0], agent[1], demand, heading), *rung)
            return (heading, found), ~moves | (found.step > 0)

        def descend_ladder(carry: tuple[jax.Array, Accepted, Queue]) -> ArrayTree:
            tried, found, queue = carry
            lines = line_of(box, swarm.positions, swarm.heights, how.demand, heading)
            rows = lines, how.steps(tried, ladder), tried[None, None], most
            return tried + ladder, *self._tiles(try_ladder, queue, rows, found, self.sizes.tile)

        agent = swarm.positions, swarm.heights, how.relative_mass, swarm.memory
        no_step, no_tries = jnp.zeros_like(how.demand), jnp.zeros(who.shape, jnp.int32)
        nothing = Accepted(no_step, swarm.heights, no_tries)
        blank = blank_heading(how.direction, box is not None, swarm), nothing
        rows, queue = (agent, how.demand, how.initial_step), pack(who, who.size)
        (heading, found), queue = self._tiles(begin, queue, rows, blank, self.sizes.wide_tile)
        carry = jnp.int32(1), found, queue
        found = loops.while_loop(lambda carry: carry[2].size > 0, descend_ladder, carry)[1]
        return self.stepped(swarm, heading, found)

    def _apply(
        self, work: Work, who: jax.Array, inputs: ArrayTree, into: ArrayTree, tile: int
    ) -> ArrayTree:
        queue = pack(who, len(jax.tree.leaves(into)[0]) * len(self.trials))
        return self._tiles(lambda *rows: (work(*rows), None), queue, inputs, into, tile)[0]

    def _tiles(
        self, work: Work, queue: Queue, inputs: ArrayTree, into: ArrayTree, tile: int
    ) -> tuple[ArrayTree, Queue]:
        """Apply `work`, which gives (results, done) for a tile, and list the agents not done."""
        capacity = len(queue.slots)
        tile = min(tile, capacity)

        def flat(leaf: jax.Array) -> jax.Array:
            return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])

        def turn(carry: tuple[Array, ArrayTree, Queue]) -> tuple[Array, ArrayTree, Queue]:
            start, results, rest = carry
            places = start + jnp.arange(tile, dtype=jnp.int32)
            # Spare lanes repeat the last agent, so the objective only ever sees real points.
            slots = take(queue.slots, jnp.minimum(places, queue.size - 1))
            rows = jax.lax.rem(slots, jnp.int32(len(self.trials)))

            def gather(leaf: jax.Array) -> jax.Array:
                if leaf.shape[:2] == (1, 1):
                    return leaf[0]
                return take(flat(leaf), rows if len(leaf) == 1 else slots)

            objective = of_trials(self.objective, take(self.trials, rows), self.n_trials)
            new, done = work(objective, *jax.tree.map(gather, inputs))
            if done is not None:
                rest = append(rest, slots, ~done & (places < queue.size))
            return start + tile, put(results, slots, new), rest

        _, results, rest = loops.while_loop(
            lambda carry: carry[0] < queue.size,
            turn,
            (jnp.int32(0), jax.tree.map(flat, into), empty(capacity)),
        )
        return jax.tree.map(lambda new, old: new.reshape(old.shape), results, into), rest
