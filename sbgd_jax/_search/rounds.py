"""Rounds of swarms, which take turns at three ways of choosing their starts, and at polishing."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sbgd_jax._engine.problem import Problem, Spec, Starts, shared
from sbgd_jax._engine.solve import solve
from sbgd_jax._search import proposals
from sbgd_jax._search.archive import Archive, admit, empty, without
from sbgd_jax._search.contraction import contract
from sbgd_jax._search.proposals import Region
from sbgd_jax._search.quasi_newton import quasi_newton
from sbgd_jax._swarm.birth import new_swarm
from sbgd_jax._swarm.methods.sbgd import SBGD
from sbgd_jax._swarm.objective import FlatObjective
from sbgd_jax._swarm.state import Swarm, tally
from sbgd_jax._swarm.stop import Limits

SCATTER, CONTRACT, HOP, POLISH = range(4)
# Each kind's claim on the budget. The turn goes to the one that is furthest behind.
_SHARES = (2, 6, 4, 1)
# An iteration with few agents left takes about as long as this many evaluations.
_ITERATION_COST = 30


class Search(NamedTuple):
    """The state between rounds."""

    archive: Archive
    spent: jax.Array  # By each kind of round.
    polished: jax.Array  # The best height at the last polish.
    nit: jax.Array
    nfev: jax.Array
    njev: jax.Array
    done: jax.Array


def swarm_method(dim: int, exchange: bool) -> SBGD:
    """The swarms' method. Without `exchange`, all agents keep their mass and descend to the end."""
    method = SBGD(
        p=2, descent=0.1, shrink=0.4, tol_merge=1e-6, stop="swarm", direction=quasi_newton(dim)
    )
    if exchange:
        return method
    return method.replace(mass_transition=jnp.zeros_like, elimination="none")


def _explores(kind: jax.Array) -> jax.Array:
    return (kind == SCATTER) | (kind == HOP)


def _limits(
    kind: jax.Array, n_polished: jax.Array, left: jax.Array, spec: Spec, dim: int
) -> Limits:
    """Each swarm's limits. A swarm with no steps sits the round out."""
    rank = jnp.arange(spec.n_trials, dtype=jnp.int32)
    steps = jnp.where(rank < n_polished, jnp.where(kind == POLISH, 1000, 100), 0)
    steps = jnp.where(_explores(kind), min(20 + 4 * dim, 300), steps)
    # The best point has the first claim on what is left for polishing.
    sharers = jnp.where(_explores(kind), spec.n_trials, jnp.where(rank == 0, 2, 2 * n_polished))
    return Limits(steps.astype(jnp.int32), left // sharers.astype(jnp.int32))


def _swarm(method: SBGD, objective: FlatObjective, whole: jax.Array, starts: jax.Array) -> Swarm:
    """A whole swarm, or else one agent whose first step stays in its basin."""
    swarm = new_swarm(method, objective, starts, None)
    alive = whole | (jnp.arange(len(starts)) == 0)
    state = swarm.memory["optimizer"]
    state = state._replace(first_step=jnp.where(whole, state.first_step, 1e-3))
    masses, nfev = alive.astype(starts.dtype), jnp.sum(alive, dtype=jnp.int32)
    return swarm.replace(
        alive=alive, masses=masses / masses.sum(), nfev=nfev, memory={"optimizer": state}
    )


def search(
    objective: FlatObjective,
    method: SBGD,
    region: Region,
    key: jax.Array,
    limits: Limits,
    spec: Spec,
) -> Search:
    """Search until the budget is spent or the target is reached, and polish the best minima."""
    dtype, max_evals = region.x0.dtype, limits.max_evals
    dim = len(region.x0)
    reserve = max_evals // 10

    def turn(state: Search) -> Search:
        archive, left = state.archive, max_evals - reserve - state.nfev
        best = archive.heights[0]
        last = left <= 0 if limits.target is None else (left <= 0) | (best <= limits.target)
        behind = state.spent / jnp.array(_SHARES, dtype)
        behind = behind.at[POLISH].add(jnp.where(best < state.polished, 0, jnp.inf))
        kind = jnp.where(last, POLISH, jnp.argmin(behind))

        round_key = jax.random.fold_in(key, state.nit)
        draws = proposals.draws_of(round_key, spec.n_trials, spec.n_agents, dim, dtype)
        # A budget of 0 skips it. Under vmap, a branch would run in every round.
        cloud = contract(
            objective,
            round_key,
            *proposals.cloud(draws, region, archive, first=state.spent[CONTRACT] == 0),
            jnp.where(kind == CONTRACT, jnp.minimum(left, max_evals // 4), 0),
        )
        starts = jax.lax.switch(
            kind,
            [
                lambda: proposals.scatter(draws, region).at[0, 0].set(region.x0),
                lambda: jnp.broadcast_to(cloud.best[None, None], draws.places.shape),
                lambda: proposals.hop(draws, region, archive),
                lambda: jnp.broadcast_to(archive.points[:, None], draws.places.shape),
            ],
        )
        n_polished = jnp.where(last, jnp.maximum(archive.size, 1), jnp.where(kind == POLISH, 2, 1))
        allowed = _limits(kind, n_polished, jnp.where(last, reserve, left - cloud.nfev), spec, dim)
        tol = jnp.where(_explores(kind), 1e-4, jnp.finfo(dtype).tiny.item())
        settings = shared(method.replace(tol_residual=tol), dtype)
        # A swarm reports only its best minimum, so a few lone agents bring in the lesser ones.
        whole = (kind == HOP) | ((kind == SCATTER) & (jnp.arange(spec.n_trials) % 4 < 3))
        swarms = jax.vmap(partial(_swarm, method, objective))(whole, starts)
        begin = Starts(jnp.zeros(1, jnp.int32), swarm=swarms)
        ends, _ = solve(Problem(shared(objective), settings, allowed, begin), spec)
        x, heights = ends.positions[:, 0], ends.heights[:, 0]

        found = Archive(x, jnp.where(allowed.max_steps > 0, heights, jnp.inf), ends.status)
        nfev = cloud.nfev + jnp.sum(ends.nfev, dtype=jnp.int32)
        njev = jnp.sum(ends.njev, dtype=jnp.int32)
        cost = nfev + njev + _ITERATION_COST * jnp.max(ends.nit)
        return Search(
            # The last round replaces every point by its polished self.
            archive=admit(without(archive, last), found),
            spent=state.spent.at[kind].add(cost.astype(dtype)),
            polished=jnp.where(kind == POLISH, best, state.polished),
            nit=state.nit + 1,
            nfev=tally(state.nfev, nfev),
            njev=tally(state.njev, njev),
            done=last,
        )

    zero, worst = jnp.int32(0), jnp.full((), jnp.inf, objective.height_dtype)
    archive = empty(spec.n_trials, region.x0, objective.height_dtype)
    start = Search(archive, jnp.zeros(4, dtype), worst, zero, zero, zero, jnp.bool_(False))
    return jax.lax.while_loop(lambda state: ~state.done, turn, start)
