"""The objective on a batch of points [d, n]: the only place where the search calls it."""

import contextlib
import functools
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._engine.compiling import Static, compile_aside
from sbgd_jax._swarm.objective import Cost

# Above this cost of a value, in additions, a CPU gains nothing from a batch, and loses its cache.
_ONE_BY_ONE = 100_000
# Optimization level 1 compiles in half the time, and runs nearly as fast. Level 0 halves that again
# and runs 4 times slower, which a turn does not notice in a batch of up to this cost.
_NEGLIGIBLE = 150_000
# An objective that has raised at this many points, and returned at none, always does.
_ALWAYS = 200


def evaluate(function: Callable[..., Any], cost: Cost, points: jax.Array) -> Any:
    """A function of one point at each of them. The results have the points last."""
    # Under vmap, a loop runs as long as its slowest point needs, and a callback may not run at all.
    if cost.may_raise or (
        jax.default_backend() == "cpu" and (cost.loops or cost.work > _ONE_BY_ONE)
    ):
        return jax.tree.map(jnp.transpose, jax.lax.map(function, points.T))
    return jax.vmap(function, 1, -1)(points)


def _values(value: Any, cost: Static[Cost], points: jax.Array) -> Any:
    return evaluate(value, cost.value, points)


def _values_and_gradients(whole: Any, cost: Static[Cost], points: jax.Array) -> Any:
    return evaluate(whole().value_and_gradient, cost.value, points)


@contextlib.contextmanager
def _without_logs() -> Iterator[None]:
    """JAX logs a traceback for every callback that raises."""
    logger = logging.getLogger("jax._src.callback")
    logger.addFilter(mute := lambda _: False)
    try:
        yield
    finally:
        logger.removeFilter(mute)


class HostEvaluation:
    """Evaluates NumPy points. Each of the two programs is compiled when it is first needed.

    `differentiate()` gives a pytree that compiled code can call for the `FlatObjective`.
    """

    def __init__(
        self, value: Any, differentiate: Callable[[], Any], cost: Cost, height_dtype: Any
    ) -> None:
        self._value, self._differentiate, self._cost = value, differentiate, cost
        self._programs: dict[Any, Callable[..., Any]] = {}
        self.height_dtype = height_dtype
        self.n_raised, self.n_returned = 0, 0
        self.error: Exception | None = None

    @functools.cached_property
    def whole(self) -> Any:
        """The result of `differentiate`, on the device."""
        return jax.device_put(self._differentiate())

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._run(_values, lambda: jax.device_put(self._value), points)[0]

    def values_and_gradients(self, points: np.ndarray) -> list[np.ndarray]:
        return self._run(_values_and_gradients, lambda: self.whole, points)

    def _run(self, function: Any, data: Callable[[], Any], points: np.ndarray) -> list[np.ndarray]:
        # Only a callback can raise. Then each point is a call of its own, to spare the others.
        batches = np.split(points, points.shape[1], axis=1) if self._cost.may_raise else [points]
        if function not in self._programs:
            inputs = data(), Static(self._cost)
            effort = int(self._cost.may_raise or self._cost.work * points.shape[1] > _NEGLIGIBLE)
            compilation = compile_aside(function, *inputs, batches[0], effort=effort)
            self._programs[function] = compilation.bind(*inputs)
        program = self._programs[function]
        if not self._cost.may_raise:
            return list(map(np.asarray, jax.tree.leaves(program(points))))
        with _without_logs():
            answers = [self._guarded(program, point) for point in batches]
        n_parts = 1 if function is _values else 2
        return [np.concatenate([answer[part] for answer in answers], -1) for part in range(n_parts)]

    def _guarded(self, program: Callable[..., Any], point: np.ndarray) -> list[np.ndarray]:
        try:
            answer = list(map(np.asarray, jax.tree.leaves(program(point))))
        except (RuntimeError, ValueError) as error:
            if "KeyboardInterrupt" in str(error):  # It struck inside the callback.
                raise KeyboardInterrupt from None
            self.n_raised, self.error = self.n_raised + 1, self.error or error
            if self.n_raised >= _ALWAYS:
                self.raise_if_always()
            return [np.full(1, np.inf, self.height_dtype), np.zeros_like(point)]
        self.n_returned += 1
        return answer

    @property
    def cause(self) -> str:
        """The first error, without the traceback that JAX puts in its message."""
        lines = re.findall(r"^[\w.]*(?:Error|Exception): .*", str(self.error), re.MULTILINE)
        return lines[-1] if lines else str(self.error)

    def raise_if_always(self) -> None:
        """Show the objective's own error, if it has never returned."""
        if self.error is not None and self.n_returned == 0:
            raise self.error
