"""The problem's functions on a batch of points: the only place where the search calls them."""

import contextlib
import dataclasses
import functools
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._local.solver import Evaluation
from sbgd_jax._runtime import loops
from sbgd_jax._runtime.arrays import Array, barrier, namespace
from sbgd_jax._runtime.devices import moved_to, on_each, platform_of
from sbgd_jax._runtime.jax_internals import CALLBACK_LOGGER
from sbgd_jax._runtime.programs import Static, compile_aside, is_interruption
from sbgd_jax._swarm.objective import Cost

# Above this cost of a value, in additions, a CPU gains nothing from a batch, and loses its cache.
_ONE_BY_ONE = 100_000
# Optimization level 1 compiles in half the time, and runs nearly as fast. Level 0 halves that again
# and runs 4 times slower, which a turn does not notice in a batch of up to this cost.
_NEGLIGIBLE = 150_000
# An objective that has raised at this many points, and returned at none, always does.
ALWAYS = 200


class OutOfTime(Exception):
    """An `Evaluator` on the host raises this instead of beginning a call after the deadline."""


class Evaluator(Protocol):
    """Points are [n, d]. The rows that are not `wanted` may hold anything, before and after."""

    @property
    def precision(self) -> float:
        """The relative noise that was measured in the values, or 0."""

    def sample(self, points: Array, wanted: Array) -> Evaluation:
        """Without derivatives."""

    def expand(self, points: Array, wanted: Array) -> Evaluation:
        """With them."""


def _is_one_by_one(cost: Cost) -> bool:
    """Under vmap, a loop runs as long as its slowest point needs, and a callback may not run."""
    on_cpu = platform_of() == "cpu"
    return cost.may_raise or (on_cpu and (cost.loops or cost.work > _ONE_BY_ONE))


def _side_by_side(function: Callable[..., Any], points: jax.Array) -> Any:
    """With the batch axis last, along which a CPU vectorises."""
    return jax.tree.map(lambda all: jnp.moveaxis(all, -1, 0), jax.vmap(function, 1, -1)(points.T))


def _batch(cost: Cost, function: Any, points: jax.Array, wanted: jax.Array) -> Evaluation:
    if not (cost.on_host or _is_one_by_one(cost)):
        return barrier(_side_by_side(function, barrier(points)))

    def nothing(x: jax.Array) -> Evaluation:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, x))

    return jax.lax.map(lambda row: loops.cond(row[1], function, nothing, row[0]), (points, wanted))


def _balanced(
    evaluate: Callable[..., Evaluation], n_devices: int, points: Array, wanted: Array
) -> Any:
    """`evaluate(points, wanted)` on rows in an order that gives each device as many wanted ones."""
    xp, count = namespace(wanted), len(wanted)
    # Each device takes one block, with every n-th row of `order`. Ranks from `count` are padding.
    order = xp.argsort(~wanted, stable=True)
    ranks = np.arange(count + -count % n_devices).reshape(-1, n_devices).T.ravel()
    rows = order[np.minimum(ranks, count - 1)]
    batch = evaluate(points[rows], wanted[rows] & (ranks < count))
    back = xp.asarray(np.argsort(ranks))[xp.argsort(order)]
    return jax.tree.map(lambda leaf: leaf[back], batch)


def _shared(devices: Any, cost: Cost, function: Any, points: jax.Array, wanted: jax.Array) -> Any:
    return on_each(devices, lambda _, *own: _batch(cost, *own), function, points, wanted)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Functions:
    """The `Evaluator` of a compiled loop, from the two functions of one point."""

    values: Callable[[jax.Array], Evaluation]
    derivatives: Callable[[jax.Array], Evaluation]
    cost: Cost = dataclasses.field(metadata={"static": True})
    axes: frozenset[Any] = dataclasses.field(metadata={"static": True})
    precision: float = dataclasses.field(metadata={"static": True})
    devices: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    def sample(self, points: jax.Array, wanted: jax.Array) -> Evaluation:
        return self._evaluate(self.values, points, wanted)

    def expand(self, points: jax.Array, wanted: jax.Array) -> Evaluation:
        return self._evaluate(self.derivatives, points, wanted)

    def _evaluate(self, function: Any, points: jax.Array, wanted: jax.Array) -> Evaluation:
        if not self.devices:
            return _batch(self.cost, function, points, wanted)
        shared = functools.partial(_shared, self.devices, self.cost, function)
        return _balanced(shared, len(self.devices), points, wanted)


def _sampled(values: Any, points: jax.Array) -> Evaluation:
    return values(points) if points.ndim == 1 else _side_by_side(values, points)


def _expanded(whole: Any, points: jax.Array) -> Evaluation:
    return _sampled(whole().derivatives, points)


def _on_devices(static: Static[Any], data: Any, points: jax.Array, wanted: jax.Array) -> Any:
    devices, cost, function = static.value
    one = data if function is _sampled else data().derivatives
    return _shared(devices, cost, one, points, wanted)


@contextlib.contextmanager
def _without_logs() -> Iterator[None]:
    """JAX logs a traceback for every callback that raises."""
    logger = logging.getLogger(CALLBACK_LOGGER)
    logger.addFilter(mute := lambda _: False)
    try:
        yield
    finally:
        logger.removeFilter(mute)


class HostEvaluator:
    """The `Evaluator` for NumPy's points. Each program is compiled when it is first needed.

    `differentiate()` gives a pytree that compiled code can call for the `Functions`, whose
    derivatives take about so many `passes`. `blank` is as `Shape.blank_batch`.
    """

    precision = 0.0

    def __init__(
        self,
        values: Any,
        differentiate: Callable[[], Any],
        cost: Cost,
        blank: Any,
        passes: int,
        devices: tuple[Any, ...],
    ) -> None:
        self._values, self._differentiate = values, differentiate
        self._cost, self._blank, self._passes = cost, blank, passes
        self._devices = devices
        self._programs: dict[Any, Callable[..., Any]] = {}
        self._shares: dict[Any, Callable[..., Any]] = {}  # The programs for several devices.
        self._one_by_one = _is_one_by_one(cost)
        self._n_raised, self._has_returned = 0, False
        self._error: Exception | None = None

    @functools.cached_property
    def whole(self) -> Any:
        """The result of `differentiate`, on the device."""
        return jax.device_put(self._differentiate())

    def sample(self, points: np.ndarray, wanted: np.ndarray) -> Evaluation:
        return self._evaluate(_sampled, points, wanted)

    def expand(self, points: np.ndarray, wanted: np.ndarray) -> Evaluation:
        return self._evaluate(_expanded, points, wanted)

    def at(self, x: np.ndarray, expanded: bool) -> Evaluation:
        """One point's evaluation, by a program that is there already if there is one."""
        function = _expanded if expanded else _sampled
        count = min((s[0] for f, s in self._programs if f is function and len(s) > 1), default=1)
        batch = self._evaluate(function, np.tile(x, (count, 1)), np.arange(count) == 0)
        return jax.tree.map(lambda leaf: leaf[0], batch)

    def _evaluate(self, function: Any, points: np.ndarray, wanted: np.ndarray) -> Evaluation:
        if self._devices and not self._cost.on_host:
            batch = self._attempt_on_devices(function, points, wanted)
            if batch is not None:
                return batch
        # Python code may be slow or count its calls, so it gets only the points that are wanted.
        if not (self._one_by_one or (self._cost.on_host and not wanted.all())):
            return self._run(function, points)
        batch = self._blank(len(points), function is _expanded)
        batch.value[:] = np.inf
        for index in np.flatnonzero(wanted):
            one = self._attempt(function, points[index])
            for all, part in zip(jax.tree.leaves(batch), jax.tree.leaves(one), strict=False):
                all[index] = part
        return batch

    def _attempt_on_devices(self, function: Any, points: np.ndarray, wanted: np.ndarray) -> Any:
        """None if a check in the objective raises. One by one, the points at fault then show."""
        share = functools.partial(self._share, function)
        try:
            with _without_logs():
                batch = _balanced(share, len(self._devices), points, wanted)
        except (RuntimeError, ValueError) as error:
            if is_interruption(error) or not self._cost.may_raise:
                raise
            return None
        self._has_returned |= bool(wanted.any())
        return batch

    def _share(self, function: Any, points: np.ndarray, wanted: np.ndarray) -> Evaluation:
        if (key := (function, len(points))) not in self._shares:
            data = self.whole if function is _expanded else jax.device_put(self._values)
            constants = Static((self._devices, self._cost, function)), moved_to(self._devices, data)
            compilation = compile_aside(_on_devices, *constants, points, wanted, effort=1)
            self._shares[key] = compilation.bind(*constants)
        return jax.tree.map(np.asarray, self._shares[key](points, wanted))

    def _run(self, function: Any, points: np.ndarray) -> Evaluation:
        if (function, points.shape) not in self._programs:
            expands = function is _expanded
            data = self.whole if expands else jax.device_put(self._values)
            work = self._cost.work * len(np.atleast_2d(points)) * (self._passes if expands else 1)
            effort = int(self._one_by_one or work > _NEGLIGIBLE)
            compilation = compile_aside(function, data, points, effort=effort)
            self._programs[function, points.shape] = compilation.bind(data)
        return jax.tree.map(np.asarray, self._programs[function, points.shape](points))

    def _attempt(self, function: Any, x: np.ndarray) -> Evaluation | None:
        """One point's evaluation, or none if a check in the objective raises."""
        if not self._cost.may_raise:
            return self._run(function, x)
        try:
            with _without_logs():
                evaluation = self._run(function, x)
        except (RuntimeError, ValueError) as error:
            if is_interruption(error):
                raise
            self._error, self._n_raised = self._error or error, self._n_raised + 1
            if self._n_raised >= ALWAYS:
                self._raise_if_always()
            return None
        self._has_returned = True
        return evaluation

    def _raise_if_always(self) -> None:
        if self._error is not None and not self._has_returned:
            raise self._error

    def report_errors(self, warn: Callable[[str], None]) -> None:
        """Those that were passed over. If the objective has never returned, its own is raised."""
        self._raise_if_always()
        if self._error is not None:
            # JAX puts a traceback in the message.
            lines = re.findall(r"^[\w.]*(?:Error|Exception): .*", str(self._error), re.MULTILINE)
            count = f"fun raised at {self._n_raised:,} of the points, which count as +inf."
            warn(f"{count} The first error: {lines[-1] if lines else self._error}")
