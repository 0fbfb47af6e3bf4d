"""What a search reports, wherever it has stopped."""

from typing import NamedTuple

from sbgd_jax._local import solver
from sbgd_jax._local.arrays import Array, namespace
from sbgd_jax._search import stopping
from sbgd_jax._search.plan import Plan
from sbgd_jax._search.state import Search, Task
from sbgd_jax._swarm.status import Findings


class Found(NamedTuple):
    """The best point comes first among the minima."""

    minima: Array  # [K, d]; a row whose value is +inf is unused.
    values: Array
    counts: dict[str, Array]
    findings: Findings

    @property
    def x(self) -> Array:
        return self.minima[0]


def conclude(plan: Plan, task: Task, search: Search) -> Found:
    (space, goal), best, stored = task, search.best, search.archive
    xp, margin, verdict = namespace(best.x), search.margin(), search.ending(space)
    feasible, finite = best.violation == 0, best.value < xp.inf
    # A fault of the function holds for the points that have had no test too.
    last = search.verdict.ending
    verdict = xp.where((last == solver.BAD_GRADIENT) | (last == solver.NOISY), last, verdict)
    listed = stored.tested & ~space.is_same(best.x, stored.x)
    others = xp.where(listed, xp.maximum(stored.value, best.value), xp.inf)
    x = xp.concatenate([best.x[None], stored.x])
    values = xp.concatenate([xp.where(feasible, best.value, xp.inf)[None], others])
    keys = values
    if plan.shape.residuals:
        # Of equal fits, as when a sign is free, the guess says which is meant.
        distances = abs((x - space.x0) / space.unit).sum(-1)
        equal = (values <= best.value + margin) & (verdict == solver.CONVERGED)
        nearest = xp.where(equal, distances, xp.inf).argmin()
        keys = xp.where(xp.arange(len(values)) == nearest, -xp.inf, values)
    order = xp.argsort(keys, stable=True)[: plan.max_minima]

    findings = Findings(
        bad_setting=task.is_impossible,
        not_finite=~finite,
        infeasible=~feasible,
        noisy=verdict == solver.NOISY,
        target=best.value <= goal.target,
        unbounded=verdict == solver.UNBOUNDED,
        # Differences that the values contradict show a kink, and no fault of the user's.
        bad_gradient=(verdict == solver.BAD_GRADIENT) & (not plan.by_differences),
        bad_step=(verdict == solver.STALLED) | (verdict == solver.BAD_GRADIENT),
        converged=verdict == solver.CONVERGED,
        max_evals=True,
    )
    coarse = search.margin(plan.by_differences)
    met = stopping.is_same_minimum(space, search.evidence.record, best, coarse)
    hits = xp.maximum(xp.where(met, search.evidence.hits, 0), verdict == solver.CONVERGED)
    counts = {"nit": search.turns, "nfev": search.nfev, "njev": search.njev, "n_hits": hits}
    return Found(x[order], values[order], counts, findings)
