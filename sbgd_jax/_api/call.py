"""The one way from the swarms' entry points to the engine and back."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

import jax
import numpy as np
from jax.typing import ArrayLike

from sbgd_jax._api.pieces import run_in_pieces
from sbgd_jax._api.program import Call, run_whole
from sbgd_jax._arguments.checks import size
from sbgd_jax._arguments.points import Layout
from sbgd_jax._inputs import checks
from sbgd_jax._inputs.bounds import checked_bounds
from sbgd_jax._inputs.entry import current_entry, entry_point
from sbgd_jax._inputs.numpy_call import any_wrong_jac, noise_in, raise_if_always
from sbgd_jax._inputs.region import Around
from sbgd_jax._inputs.site import Hints
from sbgd_jax._inputs.tracing import trace
from sbgd_jax._local.geometry import clip
from sbgd_jax._results.results import Progress, Result
from sbgd_jax._results.status import Status
from sbgd_jax._runtime.arrays import is_concrete
from sbgd_jax._runtime.devices import is_sharded, moved_to, platform_of
from sbgd_jax._runtime.programs import Static, is_eager
from sbgd_jax._swarm.engine.schedule import Schedule
from sbgd_jax._swarm.engine.task import Starts, SwarmPlan
from sbgd_jax._swarm.method import Method
from sbgd_jax._swarm.methods.sbgd import SBGD


class Options(TypedDict, total=False):
    """The keywords that the entry points share. `run` describes them."""

    method: Method | None
    args: Any
    bounds: Any
    has_aux: bool
    max_steps: ArrayLike
    max_evals: ArrayLike | None
    patience: ArrayLike | None
    target: ArrayLike | None
    history: bool
    callback: Callable[[Progress], Any] | None
    schedule: Schedule | None


@dataclasses.dataclass(frozen=True)
class _Report:
    """Hands a block's progress to the user's callback, trial by trial."""

    callback: Static[Callable[[Progress], Any]]
    layout: Layout

    def __call__(self, *block: Any) -> None:
        on, index, nit, nfev, x, fun = map(np.asarray, block)
        index = np.broadcast_to(index, on.shape)
        for row in np.flatnonzero(on):
            counts = int(index[row]), int(nit[row]), int(nfev[row])
            self.callback.value(Progress(*counts, self.layout.unflatten(x[row]), float(fun[row])))


@entry_point()
def run_swarms(
    fun: Callable[..., Any],
    layout: Layout,
    starts: Starts,
    spec: SwarmPlan,
    options: Options,
    default: SBGD | None = None,
    progress: bool | None = False,
    grid: Mapping[str, Any] | None = None,
) -> Result:
    """Check the options, trace the objective, and run.

    `grid` gives some numbers of the method a value for each point of a sweep.
    """
    default = default or SBGD()
    for name in options.keys() - Options.__annotations__.keys():
        home = ""
        if name in vars(default):
            usual = f"SBGD(p={default.p:g}, stop={default.stop!r})"
            home = f"belongs in the method, as in method={usual}.replace({name}=...)"
        known = f"is not one of {', '.join(Options.__annotations__)}"
        raise TypeError(f"The keyword {name!r} {home or known}.")
    get: Callable[..., Any] = options.get
    method = checks.method(default if get("method") is None else get("method"))
    method = method.replace(**grid or {})
    limits = checks.limits(get("max_steps", 1000), get("max_evals"), get("patience"), get("target"))
    if starts.key is not None:
        starts = starts._replace(key=checks.key(starts.key))
    elif method.is_random and starts.swarm is None:
        raise ValueError("This method draws random numbers: pass a key, such as key=0.")
    if not isinstance(schedule := get("schedule") or Schedule(), Schedule):
        raise TypeError(f"schedule must be a Schedule, got {schedule!r}.")
    callback = checks.callback(get("callback"))
    rows = 1 + size(limits.max_steps, "With history=True, max_steps", 0) if get("history") else 0
    report = None if callback is None else _Report(Static(callback), layout)
    moves = not is_concrete(limits.max_steps) or limits.max_steps > 0
    spec = dataclasses.replace(
        spec, schedule=schedule, history_rows=rows, report=report, moves=moves
    )
    bounds = checked_bounds(get("bounds"), layout, first := _first_points(starts))
    hints = (
        Hints(*starts.region, bounds) if isinstance(starts.region, Around) else Hints(bounds=bounds)
    )
    traced = trace(
        fun, get("args", ()), get("has_aux", False), layout, (starts, method, bounds, limits), hints
    )
    if (calls := current_entry().calls) and moves and not spec.pauses:
        spec = dataclasses.replace(spec, precision=noise_in(calls, _one_of(first, layout, bounds)))
    if spec.n_trials == 1 == jax.process_count():
        spec = dataclasses.replace(spec, devices=spec.devices[:1])
    if is_sharded((traced, starts)):
        spec = dataclasses.replace(spec, devices=())
    inputs = traced, starts, method, bounds, limits
    if schedule.backend is None:
        platform = spec.devices[0].platform if spec.devices else platform_of(inputs)
        known = platform if platform in ("cpu", "tpu") else "gpu"
        spec = dataclasses.replace(spec, schedule=dataclasses.replace(schedule, backend=known))
    if eager := is_eager(inputs):
        arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
        spec = dataclasses.replace(spec, unsharded=all(len(a.devices()) == 1 for a in arrays))
    call = moved_to(spec.devices, Call(*inputs, Static(spec)))
    checks.host_options(eager, None, None, progress)
    # Processes have to keep in step, and one step needs no pieces.
    if eager and moves and not spec.pauses and not is_sharded(starts) and jax.process_count() == 1:
        result = run_in_pieces(call, progress)
    else:
        result = run_whole(call)
    return _checked(result, layout, eager) if calls and moves and not spec.pauses else result


def _first_points(starts: Starts) -> Any:
    """Like x, with any leading axes: the guess, the positions, or the middle of the region."""
    if isinstance(starts.region, Around):
        return starts.region.x0
    if starts.region is None:
        return starts.positions if starts.swarm is None else starts.swarm.positions
    return jax.tree.map(lambda low, high: low / 2 + high / 2, *starts.region)


def _one_of(points: Any, layout: Layout, bounds: Any) -> np.ndarray | None:
    """The first, flat and within the bounds, if those are known now."""
    if not is_concrete((points, bounds)):
        return None
    x = np.asarray(layout.flatten(jax.device_get(points)), float).reshape(-1, layout.dim)[0]
    return clip(bounds and tuple(map(layout.flatten, bounds)), x)


def _checked(result: Result, layout: Layout, eager: bool) -> Result:
    """For NumPy functions. A jac is tried at the best solution, or under a trace at the guess."""
    calls = current_entry().calls
    if not eager:
        any_wrong_jac(calls)
        return result
    raise_if_always(calls)
    if all(call.function.jac is None for call in calls):
        return result
    points, values, status = jax.device_get((result.x, result.fun, result.status))
    if np.all((status == Status.MAX_STEPS) | ~np.isfinite(values)):
        return result
    best = np.asarray(layout.flatten(points)).reshape(-1, layout.dim)[np.argmin(values)]
    if not any_wrong_jac(calls, best):
        return result
    doubtful = jax.device_get(result.success) & (status != Status.TARGET)
    status = np.where(doubtful, np.int32(Status.BAD_GRADIENT), status)
    fields = jax.device_put({"status": status, "success": status == Status.TARGET})
    return dataclasses.replace(result, **fields)
