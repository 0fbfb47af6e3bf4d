"""One iteration of any method, for a block of trials."""

import jax.numpy as jnp

from sbgd_jax._swarm.agents import Agents
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.state import Swarm, best, movers, running, tally
from sbgd_jax._swarm.status import decide
from sbgd_jax._swarm.stop import Limits, findings, rests


def iterate(
    agents: Agents, method: Method, limits: Limits, before: Swarm, differences: int
) -> Swarm:
    """Advance the trials that are running, and leave the others as they are.

    `differences` are the values that each gradient takes.
    """
    after, stepped = method.advance(agents, before)
    if differences:
        after = after.replace(nfev=tally(after.nfev, differences * (after.njev - before.njev)))
    on, (x, height) = running(before), best(after)
    moved, counts = jnp.linalg.norm(x - best(before)[0], axis=1), on
    if not method.descends:  # An iteration in which the optimizer waits is no sign of anything.
        counts &= (moved > 0) | ~jnp.any(movers(before) & ~stepped, axis=0)
    after = after.replace(
        nit=before.nit + on.astype(jnp.int32),
        moved=jnp.where(counts, moved, before.moved),
        record=jnp.minimum(height, before.record),
        stalled=jnp.where(height < before.record, 0, before.stalled + counts.astype(jnp.int32)),
    )
    at_rest = rests(method, before, after, stepped) & counts
    found = findings(after, limits, height)._replace(converged=at_rest)
    return after.replace(status=jnp.where(on, decide(found), before.status))
