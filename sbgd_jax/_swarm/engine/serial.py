"""Applying a function to the listed agents of one trial, an agent at a time and with no scatter."""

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
from sbgd_jax._swarm.descent import (
    Backtracking,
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
from sbgd_jax._swarm.engine import kernels
from sbgd_jax._swarm.engine.rows import listed, row, take, with_row
from sbgd_jax._swarm.engine.schedule import Sizes
from sbgd_jax._swarm.engine.task import shared
from sbgd_jax._swarm.engine.tiles import at_all, heights, line_of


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
    if len(mask) % 16 == 0:  # Only a sum of rows is vectorised.
        bits = barrier(bits.reshape(-1, 4).sum(0, dtype=jnp.uint32))
    bits = bits.sum(dtype=jnp.uint32)
    return jnp.minimum(jax.lax.population_count(~bits & (bits - 1)).astype(jnp.int32), len(mask))


def _with_last_axis(tree: ArrayTree) -> ArrayTree:
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


@dataclasses.dataclass(frozen=True)
class SerialEngine:
    """The `Engine` for a block of one trial."""

    objective: JaxProblem  # The trial's own, with no leading axis.
    sizes: Sizes

    may_merge = staticmethod(partial(kernels.may_merge, unroll=1))
    power = staticmethod(kernels.power)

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
        search = _Search(self.objective, how.initial_step[0, 0], shares, how.most_tries[0, 0])
        agent = swarm.positions, swarm.heights, how.relative_mass, swarm.memory
        none, width = jnp.zeros(who.shape, jnp.int32), self.sizes.wide_tile
        extra = none if is_optimizer(how.direction) else None
        blank = Stepped(swarm.positions, swarm.heights, none, extra, swarm.memory)

        def whole(objective: JaxProblem, agent: ArrayTree, demand: jax.Array) -> Stepped:
            heading = barrier(aim(how.direction, objective, *agent))
            return search.go_on(agent[0], agent[1], demand, heading, None)

        if width == 1:
            return self.map(whole, who, (agent, how.demand), blank)

        # Many light agents accept the longest step, so a few at a time aim and try that alone.
        def tile(number: jax.Array, results: ArrayTree) -> ArrayTree:
            places = number * width + jnp.arange(width, dtype=jnp.int32)
            slots = take(queue.slots, jnp.minimum(places, queue.size - 1))
            (x, height, *rest), demand = jax.tree.map(
                lambda leaf: jnp.moveaxis(take(leaf[:, 0], slots), 0, -1), (agent, how.demand)
            )
            x = barrier(x)
            heading = barrier(
                jax.vmap(partial(aim, how.direction, self.objective), -1, -1)(x, height, *rest)
            )
            line = line_of(self.objective.box, x, height, demand, heading)
            first = search.passing(line, search.step[None])

            def turn(place: jax.Array, results: ArrayTree) -> ArrayTree:
                own = jax.tree.map(
                    partial(row, index=place, axis=-1), (x, height, demand, heading, first)
                )
                return _stored(results, search.go_on(*own), row(slots, place))

            count = jnp.minimum(queue.size - number * width, width)
            return loops.fori_loop(jnp.int32(0), count, turn, results)

        queue = listed(who[:, 0])
        n_tiles = jax.lax.div(queue.size + (width - 1), jnp.int32(width))
        return loops.fori_loop(jnp.int32(0), n_tiles, tile, blank)


@dataclasses.dataclass(frozen=True)
class _Search:
    """One agent's line search, with a ladder of step sizes as the vector axis."""

    objective: JaxProblem
    step: jax.Array
    shares: jax.Array  # [L + 1], the powers of `shrink`.
    most: jax.Array

    def passing(self, line: Ray, steps: jax.Array) -> jax.Array:
        """The values of the steps along the last axis, with +inf for those that do not pass."""
        box = _with_last_axis(self.objective.box)
        points = landing(line, box, steps)
        values = jax.vmap(self.objective.value, 1)(points)
        return barrier(jnp.where(passes(line, box, steps, points, values), values, jnp.inf))

    def go_on(
        self, x: Array, height: Array, demand: Array, heading: Heading, first: Array | None
    ) -> Stepped:
        """Search from the longest step, or from the next if `first` is the longest's value."""
        ladder, begun = len(self.shares) - 1, int(first is not None)
        line = line_of(self.objective.box, x, height, demand, heading)
        moves = jnp.isfinite(heading.slope)
        done = False if first is None else first < jnp.inf

        def turn(carry: ArrayTree) -> ArrayTree:
            tried, top = carry[:2]
            top = jnp.where(tried > begun, top * self.shares[-1], top)
            values = self.passing(_with_last_axis(line), top * self.shares[:-1])
            return tried + ladder, top, _first(values < jnp.inf), values

        most, top = jnp.where(done | ~moves, 1, self.most), self.step * self.shares[begun]
        tried, top, rung, values = loops.while_loop(
            lambda carry: (carry[2] == ladder) & (carry[0] < most),
            turn,
            (jnp.int32(begun), top, jnp.int32(ladder), jnp.zeros(ladder, height.dtype)),
        )
        tries = tried - ladder + rung + 1
        step, value = top * row(self.shares, rung), row(values, rung)
        if first is not None:
            step, value = jnp.where(done, self.step, step), jnp.where(done, first, value)
        moves &= done | (tries <= most)
        x = jnp.where(moves, landing(line, self.objective.box, step), line.origin)
        tries = jnp.minimum(tries, most)
        return Stepped(x, jnp.where(moves, value, height), tries, heading.extra, heading.memory)
