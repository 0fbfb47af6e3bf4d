"""The one way from the swarms' entry points to the engine: check, trace, and run."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.typing import ArrayLike

from sbgd_jax._arguments.bounds import checked_bounds
from sbgd_jax._arguments.checks import (
    Goal,
    Limits,
    checked_callback,
    checked_flag,
    checked_host_options,
    checked_key,
    checked_limits,
    refuse_workers,
    require,
    size,
)
from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import objective_of
from sbgd_jax._arguments.masks import MASKED
from sbgd_jax._arguments.points import Layout, Template, as_floats, leading_shape
from sbgd_jax._calls.swarm_job import SwarmCall, SwarmJob, run_whole
from sbgd_jax._local.geometry import clip
from sbgd_jax._problem.audits.arguments import warn_of_arguments
from sbgd_jax._problem.numpy.callback import NumpyFunction
from sbgd_jax._problem.numpy.calls import NumpyCall, any_wrong_jac, noise_in, raise_if_always
from sbgd_jax._problem.tracing import Trace, is_data, trace
from sbgd_jax._results.results import Progress, Result
from sbgd_jax._results.status import Status
from sbgd_jax._results.swarm import STATE_VERSION, Swarm
from sbgd_jax._runtime.arrays import Array, is_concrete
from sbgd_jax._runtime.context import Context
from sbgd_jax._runtime.devices import is_sharded, moved_to, platform_of
from sbgd_jax._runtime.driver import Watch, drive
from sbgd_jax._runtime.programs import Static, is_eager
from sbgd_jax._swarm.ask_tell import needs_of
from sbgd_jax._swarm.descent import is_random
from sbgd_jax._swarm.engine.schedule import Schedule
from sbgd_jax._swarm.engine.task import Starts, SwarmPlan
from sbgd_jax._swarm.iteration import DescentMethod
from sbgd_jax._swarm.method import Method, checked_method, defines
from sbgd_jax._swarm.methods.sbgd import SBGD


class Options(TypedDict, total=False):
    """The keywords that the entry points share. `run` describes them."""

    method: Method | None
    args: Any
    trial_args: Any
    bounds: Any
    has_aux: bool
    max_steps: ArrayLike
    max_evals: ArrayLike | None
    patience: ArrayLike | None
    target: ArrayLike | None
    history: bool | Literal["best"]
    callback: Callable[[Progress], object] | None
    schedule: Schedule | None
    verify: bool


def run_swarms(
    context: Context,
    fun: Callable[..., Any],
    domain: Domain,
    starts: Starts,
    plan: SwarmPlan,
    options: Options,
    default: SBGD | None = None,
    progress: bool | None = False,
) -> Result:
    """Check, trace and run."""
    return prepare(context, fun, domain, starts, plan, options, default).run(progress)


class Prepared(NamedTuple):
    """A call that has been checked and traced, so that no mistake is left to be found."""

    context: Context
    call: SwarmCall
    calls: list[NumpyCall]
    direct: NumpyCall | None  # That of the objective, if it is a NumPy function.
    eager: bool

    def run(self, progress: bool | None, title: str = "") -> Result:
        """The `title` stands before the bar."""
        context, call, calls, direct, eager = self
        checked_host_options(eager, None, None, progress)
        runs = call.plan.value.runs
        # Several processes have to keep in step, so none of them may follow its own clock.
        if eager and runs and not is_sharded(call.starts) and jax.process_count() == 1:
            result = drive(SwarmJob(call, context, direct, title), context, Watch(progress))
        else:
            result = context.run(run_whole, call)
        if calls and runs:
            return _with_jac_checked(result, calls, call.domain.layout, eager)
        return result


def prepare(
    context: Context,
    fun: Callable[..., Any],
    domain: Domain,
    starts: Starts,
    plan: SwarmPlan,
    options: Options,
    default: SBGD | None = None,
    grid: Mapping[str, Array] | None = None,
    goal: Goal | None = None,
) -> Prepared:
    """The `domain` gets its bounds from the options.

    `grid` gives some settings of the method or its optimizer a value for each point of a sweep.
    """
    get: Callable[..., Any] = options.get
    layout, default = domain.layout, default or SBGD()
    _refuse_unknown(options, default)
    method = checked_method(default if get("method") is None else get("method"))
    if grid:
        own = {name: values for name, values in grid.items() if name in method.numbers()}
        method = method.replace(**own)
        starts = starts._replace(hyperparams={name: grid[name] for name in grid.keys() - own})
    limits = _limits(options, method, plan.n_agents)._replace(goal=goal)
    if starts.key is not None:
        starts = starts._replace(key=checked_key(starts.key))
    plan, first = _with_options(plan, options, limits, layout), _first_points(domain, starts)
    domain = domain._replace(bounds=checked_bounds(get("bounds"), layout, context, first))

    objective = objective_of(fun, get("args", ()), get("has_aux", False))
    trial_args, trial_data = _trial_args(get("trial_args"), plan)
    objective = objective._replace(trial_args=trial_args)
    warn_of_arguments([objective], domain, context)
    inputs = domain, starts, method, limits, trial_data
    traced, calls = trace([objective], domain, context, inputs)
    plan = _with_method(plan, method, traced, starts)
    if starts.swarm is None:
        _check_budget(method, plan, traced, limits)
    if calls and plan.runs:
        plan = dataclasses.replace(plan, noise=noise_in(calls, _one_of(first, domain)))
    eager = is_eager(traced, inputs)
    plan = _placed(plan, traced, starts, inputs, eager)
    call = moved_to(plan.devices, SwarmCall(traced, *inputs, Static(plan)))
    direct = calls[-1] if isinstance(fun, NumpyFunction) else None
    return Prepared(context, call, calls, direct, eager)


def _trial_args(given: Any, plan: SwarmPlan) -> tuple[tuple[Any, ...], list[Array]]:
    """The first trial's own arguments, and the arrays that hold those of all."""
    if given is None or (isinstance(given, tuple) and not given):
        return (), []
    template = Template(given if isinstance(given, tuple) else (given,), is_data)
    arrays, count = template.taken, plan.n_trials // math.prod(plan.grid)
    if not plan.batched:
        raise TypeError("trial_args is for many trials, as in monte_carlo. Use args for one swarm.")
    if any(map(np.ma.is_masked, arrays)):
        raise ValueError(MASKED)
    if not arrays or any(np.shape(array)[:1] != (count,) for array in arrays):
        shapes = [np.shape(array) for array in arrays[:5]] or type(given).__name__
        raise ValueError(
            f"trial_args must hold arrays with a row for each of the {count} trials, got {shapes}. "
            "Stack a list into one array, and give what the trials share as args."
        )
    return template.filled(array[0] for array in arrays), arrays


def _refuse_unknown(options: Options, default: SBGD) -> None:
    refuse_workers(options)
    for name in options.keys() - Options.__annotations__.keys():
        home = ""
        if name in vars(default):
            usual = f"SBGD(p={default.p:g}, stop={default.stop!r})"
            home = f"belongs in the method, as in method={usual}.replace({name}=...)"
        known = f"is not one of {', '.join(Options.__annotations__)}"
        raise TypeError(f"The keyword {name!r} {home or known}.")


def _limits(options: Options, method: Method, n_agents: int) -> Limits:
    get: Callable[..., Any] = options.get
    limits = checked_limits(
        get("max_steps", method.usual_steps), get("max_evals"), get("patience"), get("target")
    )
    if method.explores and limits.max_evals is not None and "max_steps" not in options:
        return limits._replace(max_steps=limits.max_evals // n_agents)
    return limits


def _with_method(plan: SwarmPlan, method: Method, traced: Trace, starts: Starts) -> SwarmPlan:
    """The plan with what it needs of the method, if the call has all that the method needs."""
    shape, name = traced.shape.value, type(method).__name__
    if isinstance(method, DescentMethod):
        if any(defines(method, function) for function in ("init", "update", "at_rest")):
            raise TypeError(
                f"{name} takes the steps of its base class, which never calls init, update or "
                "at_rest. To write those, subclass sbgd.Method."
            )
        plan = dataclasses.replace(plan, fits_kernel=method.fits_kernel)
        draws = method.is_random
        if starts.key is None and isinstance(method, SBGD) and callable(method.direction):
            draws = method.respawn or is_random(method.direction, traced.layout.point)
    else:
        points = plan.n_agents, shape.dim
        needs = needs_of(jax.tree.structure(method), points, shape.dtype, shape.value_dtype)
        each = sum(leaf.size for leaf in jax.tree.leaves(needs.state)) // plan.n_agents
        plan = dataclasses.replace(plan, state_size=each, fits_kernel=needs.fits_kernel)
        draws = needs.reads_key
    if draws and starts.key is None and starts.swarm is None:
        raise ValueError("This method draws random numbers: pass a key, such as key=0.")
    return plan


def _check_budget(method: Method, plan: SwarmPlan, traced: Trace, limits: Limits) -> None:
    """Refuse a budget of `compare`, or a `max_evals`, that does not pay for the starts."""
    is_descent, name = isinstance(method, DescentMethod), type(method).__name__
    gradients = 0 if is_descent else plan.n_agents * method.uses_gradients
    price = plan.n_agents + traced.cost.differences * gradients
    if limits.goal is not None:
        price += math.floor(limits.goal.gradient_cost[0] * gradients)
        message = f"budget={{:.0f}} is too small: the starts of {name} cost {price}."
    elif is_descent or limits.max_evals is None:
        return
    else:
        message = f"max_evals={{:.0f}} is too few: the starts of {name} take {price} values."
    require(lambda most: most >= price, message, limits.max_evals)


def _with_options(plan: SwarmPlan, options: Options, limits: Limits, layout: Layout) -> SwarmPlan:
    if not isinstance(schedule := options.get("schedule") or Schedule(), Schedule):
        raise TypeError(f"schedule must be a Schedule, got {schedule!r}.")
    callback, rows = checked_callback(options.get("callback")), 0
    if isinstance(history := options.get("history"), str) and history != "best":
        raise ValueError(f'history must be True, False or "best", got {history!r}.')
    if history:
        rows = 1 + size(limits.max_steps, f"With history={history!r}, max_steps", 0)
    verifies = checked_flag(options.get("verify", True), "verify")
    return dataclasses.replace(
        plan,
        schedule=schedule,
        history_rows=rows,
        best_only=history == "best",
        report=None if callback is None else _Report(Static(callback), layout),
        moves=not is_concrete(limits.max_steps) or limits.max_steps > 0,
        verifies=verifies,
        finishes=plan.finishes and verifies,  # A finish is the test's own descent.
    )


def _placed(plan: SwarmPlan, traced: Trace, starts: Starts, inputs: Any, eager: bool) -> SwarmPlan:
    """The plan with the devices that it really uses, and a schedule for their kind."""
    devices = plan.devices[:1] if plan.n_trials == 1 == jax.process_count() else plan.devices
    devices, schedule = () if is_sharded((traced, starts)) else devices, plan.schedule
    if schedule.backend is None:
        platform = devices[0].platform if devices else platform_of((traced, inputs))
        schedule = dataclasses.replace(
            schedule, backend=platform if platform in ("cpu", "tpu") else "gpu"
        )
    arrays = (leaf for leaf in jax.tree.leaves((traced, inputs)) if isinstance(leaf, jax.Array))
    unsharded = eager and all(len(array.devices()) == 1 for array in arrays)
    return dataclasses.replace(plan, devices=devices, schedule=schedule, unsharded=unsharded)


@dataclasses.dataclass(frozen=True)
class _Report:
    """Hands a block's progress to the user's callback, trial by trial."""

    callback: Static[Callable[[Progress], object]]
    layout: Layout

    def __call__(self, *block: Array) -> None:
        on, index, nit, nfev, x, fun = map(np.asarray, block)
        index = np.broadcast_to(index, on.shape)
        for row in np.flatnonzero(on):
            counts = int(index[row]), int(nit[row]), int(nfev[row])
            self.callback.value(Progress(*counts, self.layout.unflatten(x[row]), float(fun[row])))


def _first_points(domain: Domain, starts: Starts) -> ArrayTree:
    """Like x, with any leading axes: the guess, the positions, or the middle of the region."""
    if domain.x0 is not None:
        return domain.x0
    if starts.region is None:
        return starts.positions if starts.swarm is None else starts.swarm.positions
    return jax.tree.map(lambda low, high: low / 2 + high / 2, *starts.region)


def _one_of(points: ArrayTree, domain: Domain) -> np.ndarray | None:
    """The first of some points, flat and within the bounds, if those are known now."""
    if not is_concrete((points, domain.bounds)):
        return None
    flat = np.asarray(domain.layout.flatten(jax.device_get(points)), float)
    return clip(domain.box, flat.reshape(-1, domain.layout.dim)[0])


def _with_jac_checked(
    result: Result, calls: list[NumpyCall], layout: Layout, eager: bool
) -> Result:
    """For NumPy functions. A jac is tried at the best solution, or under a trace at the guess."""
    if not eager:
        any_wrong_jac(calls)
        return result
    raise_if_always(calls)
    if all(call.jac is None for call in calls):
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


def as_swarm(tree: Any) -> Any:
    """A checkpointer that is given no template restores a `Swarm` as a dict."""
    names = {field.name for field in dataclasses.fields(Swarm)}
    if isinstance(tree, Mapping) and names - {"memory"} <= tree.keys() <= names:
        return Swarm(**{**tree, "memory": dict(tree.get("memory") or {})})
    return tree


def _check_swarm(swarm: Swarm, axes: tuple[str, ...]) -> None:
    """Refuse a state of a later format, or with the wrong batch axes."""
    require(
        lambda version: version <= STATE_VERSION,
        f"The state has format version {{:.0f}}, and this release reads up to {STATE_VERSION}. "
        "Upgrade sbgd-jax.",
        swarm.version,
    )
    if jnp.ndim(swarm.alive) != len(axes):
        raise ValueError(
            f"The state must have the axes [{', '.join(axes)}], but its mask has shape "
            f"{jnp.shape(swarm.alive)}. Use run or step for one swarm, run_trials for a batch."
        )


def given_starts(
    positions: Any, axes: tuple[str, ...], key: Array
) -> tuple[Domain, Starts, tuple[int, ...]]:
    """The domain and the starts of positions or of a `Swarm`, and the sizes of the leading axes."""
    if isinstance(positions := as_swarm(positions), Swarm):
        _check_swarm(positions, axes)
        points = as_floats(positions.positions, "positions")
        starts = Starts(swarm=positions.replace(positions=points))
    else:
        points = as_floats(positions, "positions")
        starts = Starts(positions=points, key=key)
    sizes = leading_shape(points, axes, "positions")
    return Domain(Layout.of(points, len(axes), positions)), starts, sizes
