"""`global_minimize`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sbgd_jax._api.results import GlobalResult, solution
from sbgd_jax._checks import is_concrete, size
from sbgd_jax._derivatives.implicit import without_derivative
from sbgd_jax._engine.compiling import Static, compiled
from sbgd_jax._engine.problem import Spec
from sbgd_jax._engine.schedule import Schedule
from sbgd_jax._inputs import checks, tracing
from sbgd_jax._inputs.points import Layout, as_floats
from sbgd_jax._inputs.region import Around, start_region
from sbgd_jax._search.archive import without
from sbgd_jax._search.proposals import Region
from sbgd_jax._search.rounds import search, swarm_method
from sbgd_jax._swarm.objective import Cost, FlatObjective
from sbgd_jax._swarm.status import FAILURES, SUCCESSES, Findings, Status, decide, is_among
from sbgd_jax._swarm.stop import Limits

# Quasi-Newton steps mostly pass at once, and most iterations have few agents left.
_CPU_SCHEDULE = Schedule(tile=4, ladder=3, narrow=False)


def global_minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    key: jax.Array,
    spread: Any = None,
    bounds: tuple[Any, Any] | None = None,
    args: Any = (),
    has_aux: bool = False,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_minima: int = 8,
    exchange: bool = True,
) -> GlobalResult:
    """Search for the global minimum with many rounds of swarms. Nothing needs tuning.

    Args:
        fun: `fun(x, *args)`, a scalar for one point x, which is any pytree of floats.
        x0: A first guess. The answer is never worse.
        key: A random key.
        spread: How far off x0 may be, as in `minimize`. It sets each coordinate's unit and where
            the search begins, and is no bound.
        bounds: `(lower, upper)`, each a scalar or a pytree like x.
        args: Further arguments of `fun`.
        has_aux: Whether `fun` returns `(value, aux)`.
        max_evals: The budget for `nfev`; the iterations under way when it runs out are finished.
            By default from 60,000 to about a million, the more the cheaper `fun` is.
        target: Stop searching, and polish, once the best value is at or below this.
        max_minima: How many distinct minima to return at most.
        exchange: False turns off the exchange of mass, to measure what it contributes.

    >>> rastrigin = sbgd.objectives.rastrigin(10, shift=5)
    >>> result = sbgd.global_minimize(rastrigin, jnp.zeros(10), key=jax.random.key(0), spread=3)
    >>> bool(jnp.allclose(result.x, 5, atol=1e-3)), int(result.n_minima)
    (True, 8)
    """
    x0 = as_floats(x0, "x0")
    layout = Layout.of(x0)
    spread = checks.spread(spread, layout)
    if (
        spread is not None
        and is_concrete(spread)
        and not any(map(np.any, jax.device_get(jax.tree.leaves(spread))))
    ):
        raise ValueError("spread is 0 in every coordinate, which leaves nowhere to search.")
    # 0 stands for the default, so that a call with a budget shares the compilation.
    limits = checks.limits(0, max_evals, None, target)
    return _global_minimize(
        tracing.trace(fun, args, has_aux, layout),
        x0,
        spread,
        checks.bounds(bounds, layout),
        checks.key(key),
        limits._replace(max_evals=0) if max_evals is None else limits,
        Static((layout, size(max_minima, "max_minima"), bool(exchange))),
    )


def _default_budget(cost: Cost, dim: int) -> int:
    """Roughly equal time for cheap and dear objectives, and more of it in more dimensions."""
    if cost.on_host:
        return 60_000
    return max(int(8e7 * min(max(dim, 10), 20) / (cost.work + 1500)), 60_000)


def _in_units(objective: FlatObjective, unit: jax.Array) -> FlatObjective:
    """The objective as a function of `x / unit`."""
    return dataclasses.replace(
        objective,
        value=Partial(lambda f, unit, z: f(z * unit), objective.value, unit),
        raw_gradient=Partial(lambda g, unit, z: unit * g(z * unit), objective.raw_gradient, unit),
        box=jax.tree.map(lambda side: side / unit, objective.box),
        tree=Layout.of(unit),
    )


@compiled
def _global_minimize(
    traced: tracing.Traced,
    x0: Any,
    spread: Any,
    bounds: Any,
    key: jax.Array,
    limits: Limits,
    choices: Static[tuple[Layout, int, bool]],
) -> GlobalResult:
    layout, max_minima, exchange = choices.value
    objective = tracing.flat_objective(traced, bounds)
    cost = objective.cost
    region = jax.lax.stop_gradient(Region(*start_region(layout, Around(x0, spread), objective.box)))
    # A power of two, so that the change of units rounds nothing and bounds hold exactly.
    unit = jnp.where(region.reach > 0, region.reach / jnp.frexp(region.reach)[0], 1)

    budget = jnp.asarray(limits.max_evals, jnp.int32)
    budget = jnp.where(budget == 0, _default_budget(cost, layout.dim), budget)
    target = None if limits.target is None else jnp.asarray(limits.target, objective.height_dtype)
    n_swarms, n_agents = (24, 8) if layout.dim <= 1000 else (8, 4)
    schedule = _CPU_SCHEDULE if Schedule().on_cpu and not cost.on_host else Schedule()
    found = search(
        jax.lax.stop_gradient(_in_units(objective, unit)),
        swarm_method(layout.dim, exchange),
        jax.tree.map(lambda corner: corner / unit, region),
        key,
        Limits(limits.max_steps, budget, None, jax.lax.stop_gradient(target)),
        Spec(n_agents, max(n_swarms, max_minima), keep_swarm=False, schedule=schedule),
    )

    archive = found.archive
    status, height = archive.status[:1], archive.heights[:1]
    settled = is_among(status, (Status.CONVERGED, Status.PRECISION))  # A polish asks for no less.
    faults = {s.name.lower(): status == int(s) for s in FAILURES if s != Status.BAD_STEP}
    reached = target is not None and height <= target
    status = decide(Findings(**faults, target=reached, converged=settled, max_evals=True))
    fields = solution(traced, objective, archive.points[:1] * unit[None], height, status)
    best = jax.tree.map(lambda leaf: leaf[0], fields)
    best.update(nit=found.nit, nfev=found.nfev, njev=found.njev)

    unsettled = ~is_among(archive.status, SUCCESSES).at[0].set(True)
    kept = jax.tree.map(lambda leaf: leaf[:max_minima], without(archive, unsettled))
    points = jnp.where(kept.heights[:, None] < jnp.inf, kept.points * unit[None], jnp.nan)
    minima, heights = without_derivative((layout.unflatten(points), kept.heights), best["fun"])
    return GlobalResult(**best, minima=minima, minima_fun=heights, n_minima=kept.size)
