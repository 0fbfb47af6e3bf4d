"""Applying a function to the listed agents of one trial, in loops that have no scatter."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.lax import optimization_barrier as barrier

from sbgd_jax._problem.problem import JaxProblem
from sbgd_jax._results.swarm import Swarm
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._runtime.cpu.one_kernel import fence
from sbgd_jax._swarm.descent import (
    Backtracking,
    Direction,
    Evaluated,
    Heading,
    Ray,
    Stepped,
    Work,
    aim,
    evaluated,
    is_optimizer,
    landing,
    passes,
)
from sbgd_jax._swarm.engine import neighbours
from sbgd_jax._swarm.engine.rows import Queue, added, empty, listed, row, take, with_row
from sbgd_jax._swarm.engine.schedule import Sizes
from sbgd_jax._swarm.engine.task import shared
from sbgd_jax._swarm.engine.tiles import Accepted, at_all, heights, line_of

_Descending = tuple[jax.Array, jax.Array, Accepted]  # The tries, the next step, and what is found.


def _stored(results: ArrayTree, own: ArrayTree, slot: jax.Array) -> ArrayTree:
    return jax.tree.map(partial(with_row, index=slot), results, shared(own))


def _powers(shrink: jax.Array, count: int) -> jax.Array:
    """`shrink**k` for k = 0, 1, ..., by squaring, since `pow` is not vectorised."""
    exponents, shares = jnp.arange(count, dtype=jnp.int32), jnp.ones(count, shrink.dtype)
    for bit in range((count - 1).bit_length()):
        shares = jnp.where(exponents & (1 << bit) > 0, shares * shrink, shares)
        shrink = shrink * shrink
    return shares


def _first(mask: jax.Array) -> jax.Array:
    """The index of the first true one of at most 32 flags, or their count if none is true."""
    bits = jnp.where(mask, 1 << np.arange(len(mask), dtype=np.uint32), 0)
    # JAX 0.12 vectorises only a sum of rows, and JAX 0.10 only the whole sum.
    if len(mask) % 16 == 0 and jax.__version_info__ >= (0, 12):
        bits = barrier(bits.reshape(-1, 4).sum(0, dtype=jnp.uint32))
    bits = bits.sum(dtype=jnp.uint32)
    return jnp.minimum(jax.lax.population_count(~bits & (bits - 1)).astype(jnp.int32), len(mask))


def _with_last_axis(tree: ArrayTree) -> ArrayTree:
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def _rows(tree: ArrayTree, index: jax.Array) -> ArrayTree:
    return jax.tree.map(partial(row, index=index), tree)


def _moved(tree: ArrayTree, source: int, destination: int) -> ArrayTree:
    """Each leaf with an axis moved, in memory too. Left alone, XLA would only relabel the axes."""

    def move(leaf: jax.Array) -> jax.Array:
        moved = jnp.moveaxis(leaf, source, destination)
        is_same = leaf.size == leaf.shape[source]
        return moved if is_same else fence(moved.ravel()).reshape(moved.shape)

    return jax.tree.map(move, tree)


@dataclasses.dataclass(frozen=True)
class SerialEngine:
    """The `Engine` for a block of one trial."""

    objective: JaxProblem  # The trial's own, with no leading axis.
    sizes: Sizes

    may_merge = staticmethod(partial(neighbours.may_merge, unroll=1))
    unless = staticmethod(loops.unless)

    def map(
        self, work: Work, who: Array, inputs: ArrayTree, into: ArrayTree, cost: int | None = None
    ) -> ArrayTree:
        def of_agent(slot: jax.Array | int) -> ArrayTree:
            return work(self.objective, *jax.tree.map(lambda leaf: row(leaf, slot)[0], inputs))

        if len(who) == 1:
            return jax.tree.map(partial(jnp.where, who[0, 0]), shared(shared(of_agent(0))), into)

        def turn(place: jax.Array, results: ArrayTree) -> ArrayTree:
            slot = row(queue.slots, place)
            return _stored(results, of_agent(slot), slot)

        queue = listed(who[:, 0])
        return loops.fori_loop(jnp.int32(0), queue.size, turn, into)

    def map_trials(self, work: Work, inputs: ArrayTree) -> ArrayTree:
        return shared(work(self.objective, *jax.tree.map(lambda leaf: leaf[0], inputs)))

    def heights(self, positions: jax.Array, who: jax.Array, into: jax.Array) -> jax.Array:
        return jnp.where(who, heights(shared(self.objective), positions[:, 0])[:, None], into)

    def evaluate(self, positions: jax.Array, who: jax.Array, into: Evaluated) -> Evaluated:
        at = partial(evaluated, with_gradient=into[1] is not None)
        return at_all(at, shared(self.objective), positions)

    def backtrack(self, swarm: Swarm, who: jax.Array, how: Backtracking) -> Stepped:
        shares = barrier(_powers(how.shrink[0, 0], self.sizes.ladder + 1))
        step, most, width = how.initial_step[0, 0], how.most_tries[0, 0], self.sizes.wide_tile
        search = _Search(self.objective, how.direction, step, shares, most)
        agents = swarm.positions, swarm.heights, how.relative_mass, swarm.memory, how.demand
        none = jnp.zeros(who.shape, jnp.int32)
        extra = none if is_optimizer(how.direction) else None
        blank = Stepped(swarm.positions, swarm.heights, none, extra, swarm.memory)
        if width == 1:
            return self.map(lambda _, *agent: search.alone(*agent), who, agents, blank)

        agents = jax.tree.map(lambda leaf: leaf[:, 0], agents)
        if width >= len(who):
            stepped = jax.vmap(search.stepped)(*search.together(who[:, 0], *agents))
            return jax.tree.map(lambda leaf: leaf[:, None], stepped)

        def tile(number: jax.Array, results: Stepped) -> Stepped:
            places = number * width + jnp.arange(width, dtype=jnp.int32)
            slots = barrier(take(queue.slots, jnp.minimum(places, queue.size - 1)))
            rows = fence(jax.tree.map(lambda leaf: take(leaf, slots), agents))
            ends = search.together(places < queue.size, *rows)

            def store(place: jax.Array, results: Stepped) -> Stepped:
                return _stored(results, search.stepped(*_rows(ends, place)), row(slots, place))

            count = jnp.minimum(queue.size - number * width, width)
            return loops.fori_loop(jnp.int32(0), count, store, results)

        queue = listed(who[:, 0])
        n_tiles = jax.lax.div(queue.size + (width - 1), jnp.int32(width))
        return loops.fori_loop(jnp.int32(0), n_tiles, tile, blank)


@dataclasses.dataclass(frozen=True)
class _Search:
    """Line searches with a ladder of step sizes as the vector axis.

    Until an agent has found its step, its `Accepted` has the height +inf.
    """

    objective: JaxProblem
    direction: Direction
    step: jax.Array
    shares: jax.Array  # [L + 1], the powers of `shrink`.
    most: jax.Array

    def alone(
        self, x: Array, height: Array, mass: Array, memory: ArrayTree, demand: Array
    ) -> Stepped:
        """One agent's whole search."""
        heading = barrier(aim(self.direction, self.objective, x, height, mass, memory))
        line = line_of(self.objective.box, x, height, demand, heading)

        def goes_on(carry: _Descending) -> jax.Array:
            tried, _, found = carry
            return (found.height == jnp.inf) & (tried < self.most) & jnp.isfinite(heading.slope)

        def turn(carry: _Descending) -> _Descending:
            tried, top, _ = carry
            found = self._ladder(line, tried, top * self.shares[:-1])[0]
            return tried + self._rungs, top * self.shares[-1], found

        nothing = Accepted(self.step, jnp.full_like(height, jnp.inf), jnp.int32(1))
        first = jnp.int32(0), self.step, nothing
        return self.stepped(line, heading, loops.while_loop(goes_on, turn, first)[2])

    def together(
        self, who: Array, x: Array, height: Array, mass: Array, memory: ArrayTree, demand: Array
    ) -> tuple[Ray, Heading, Accepted]:
        """What `stepped` needs, for a tile of agents.

        They are the vector axis for the gradients and for the longest step, which many light
        agents accept. Then each that still searches tries one ladder before any tries the next. So
        no branch depends on a ladder's outcome, and the CPU can run ahead to the next agent.
        """
        box, columns = self.objective.box, _moved((x, height, mass, memory), 0, -1)
        each_aims = jax.vmap(partial(aim, self.direction, self.objective), -1, -1)
        heading = fence(each_aims(*columns))
        searching = who & jnp.isfinite(heading.slope)
        lines = line_of(box, columns[0], height, demand, heading)
        values, passing = self._tried(lines, self.step[None])
        values = jnp.where(searching & passing, values, jnp.inf)
        found = Accepted(jnp.full_like(demand, self.step), values, who.astype(jnp.int32))

        heading = _moved(heading, -1, 0)
        lines = line_of(box, x, height, demand, heading)
        first = jnp.int32(1), self.step * self.shares[1], listed(searching & ~passing), found
        last = loops.while_loop(
            lambda carry: (carry[2].size > 0) & (carry[0] < self.most),
            lambda carry: self._sweep(lines, *carry),
            first,
        )
        return lines, heading, last[3]

    def stepped(self, line: Ray, heading: Heading, found: Accepted) -> Stepped:
        """One agent after its search."""
        moves = (found.height < jnp.inf) & (found.tries <= self.most)
        return Stepped(
            jnp.where(moves, landing(line, self.objective.box, found.step), line.origin),
            jnp.where(moves, found.height, line.height),
            jnp.minimum(found.tries, self.most),
            heading.extra,
            heading.memory,
        )

    @property
    def _rungs(self) -> int:
        return len(self.shares) - 1

    def _tried(self, line: Ray, steps: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The values along the last axis, and which of them pass."""
        box = _with_last_axis(self.objective.box)
        points = landing(line, box, steps)
        values = fence(jax.vmap(self.objective.value, 1)(points))
        return values, passes(line, box, steps, points, values)

    def _ladder(self, line: Ray, tried: jax.Array, steps: jax.Array) -> tuple[Accepted, jax.Array]:
        """What one agent finds among the `steps` after the first `tried`, and whether all fail."""
        values, passing = self._tried(_with_last_axis(line), steps)
        fails = (rung := _first(passing)) == self._rungs
        height = jnp.where(fails, jnp.inf, row(values, rung))
        return Accepted(row(steps, rung), height, tried + rung + 1), fails

    def _sweep(
        self, lines: Ray, tried: jax.Array, top: jax.Array, queue: Queue, found: Accepted
    ) -> tuple[jax.Array, jax.Array, Queue, Accepted]:
        """Each listed agent tries the ladder from the step `top` down. The rest are listed anew."""
        steps = barrier(top * self.shares[:-1])

        def turn(place: Array, state: tuple[Queue, Accepted]) -> tuple[Queue, Accepted]:
            (rest, found), slot = state, row(queue.slots, place)
            own, fails = self._ladder(_rows(lines, slot), tried, steps)
            return added(rest, slot, fails), jax.tree.map(partial(with_row, index=slot), found, own)

        state = loops.fori_loop(jnp.int32(0), queue.size, turn, (empty(len(queue.slots)), found))
        return tried + self._rungs, top * self.shares[-1], *state
