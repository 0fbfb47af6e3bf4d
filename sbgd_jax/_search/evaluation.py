"""The objective on a batch of points [d, n]: the only place where the search calls it."""

import contextlib
import dataclasses
import functools
import logging
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax import _loops as loops
from sbgd_jax._engine.compiling import Static, compile_aside, is_interruption
from sbgd_jax._search.model import Answer
from sbgd_jax._swarm.objective import Cost

# Above this cost of a value, in additions, a CPU gains nothing from a batch, and loses its cache.
_ONE_BY_ONE = 100_000
# Optimization level 1 compiles in half the time, and runs nearly as fast. Level 0 halves that again
# and runs 4 times slower, which a turn does not notice in a batch of up to this cost.
_NEGLIGIBLE = 150_000
# An objective that has raised at this many points, and returned at none, always does.
_ALWAYS = 200


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Functions:
    """What a search evaluates. Both give an `Answer` for one point, the second with derivatives."""

    sample: Callable[[jax.Array], Answer]
    expand: Callable[[jax.Array], Answer]
    height_dtype: Any = dataclasses.field(metadata={"static": True})
    cost: Cost = dataclasses.field(metadata={"static": True})
    axes: frozenset[Any] = dataclasses.field(metadata={"static": True})


def evaluate(function: Callable[..., Any], cost: Cost, points: jax.Array) -> Any:
    """A function of one point at each of them. The results have the points last."""
    # Under vmap, a loop runs as long as its slowest point needs, and a callback may not run at all.
    if cost.may_raise or (
        jax.default_backend() == "cpu" and (cost.loops or cost.work > _ONE_BY_ONE)
    ):
        return jax.tree.map(lambda all: jnp.moveaxis(all, 0, -1), jax.lax.map(function, points.T))
    return jax.vmap(function, 1, -1)(points)


def _evaluate_span(function: Callable[..., Any], cost: Cost, points: jax.Array, span: Any) -> Any:
    """Only the points from `span[0]` up to `span[1]`, if a span is given."""
    if span is None:
        return evaluate(function, cost, points)

    def store(index: jax.Array, results: Any) -> Any:
        one = function(points[:, index])
        return jax.tree.map(lambda all, new: all.at[..., index].set(new), results, one)

    shapes, n = jax.eval_shape(function, points[:, 0]), points.shape[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, n), leaf.dtype), shapes)
    return loops.fori_loop(span[0], span[1], store, blank)


def _sampled(sample: Any, cost: Static[Cost], points: jax.Array, span: Any) -> Any:
    return _evaluate_span(sample, cost.value, points, span)


def _expanded(whole: Any, cost: Static[Cost], points: jax.Array, span: Any) -> Any:
    return _evaluate_span(whole().expand, cost.value, points, span)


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

    `differentiate()` gives a pytree that compiled code can call for the `Functions`, whose
    derivatives take about so many `passes`.
    """

    def __init__(
        self,
        sample: Any,
        differentiate: Callable[[], Any],
        cost: Cost,
        height_dtype: Any,
        passes: int,
    ) -> None:
        self._sample, self._differentiate, self._cost = sample, differentiate, cost
        self._programs: dict[Any, Callable[..., Any]] = {}
        self._shapes: dict[Any, Answer] = {}
        self.height_dtype, self._passes = height_dtype, passes
        self.n_raised, self._has_returned = 0, False
        self.error: Exception | None = None

    @functools.cached_property
    def whole(self) -> Any:
        """The result of `differentiate`, on the device."""
        return jax.device_put(self._differentiate())

    def sample(self, points: np.ndarray) -> Answer:
        return self._run(_sampled, lambda: jax.device_put(self._sample), points)

    def expand(self, points: np.ndarray) -> Answer:
        return self._run(_expanded, lambda: self.whole, points)

    def at(self, x: np.ndarray, expanded: bool) -> Answer:
        """The answer for one point, from a program that is there already if points are cheap."""
        function = _expanded if expanded else _sampled
        sizes = [n for known, n in self._programs if known is function and not self._cost.on_host]
        answer = (self.expand if expanded else self.sample)(
            np.tile(x[:, None], min(sizes, default=1))
        )
        return jax.tree.map(lambda leaf: leaf[..., 0], answer)

    def _run(self, function: Any, data: Callable[[], Any], points: np.ndarray) -> Answer:
        n = points.shape[1]
        everything = np.array([0, n], np.int32) if self._cost.may_raise else None
        if (function, n) not in self._programs:
            inputs = data(), Static(self._cost)
            work = self._cost.work * n * (self._passes if function is _expanded else 1)
            effort = int(self._cost.may_raise or work > _NEGLIGIBLE)
            compilation = compile_aside(function, *inputs, points, everything, effort=effort)
            self._programs[function, n] = compilation.bind(*inputs)

        def run(span: Any) -> Answer:
            return jax.tree.map(np.asarray, self._programs[function, n](points, span))

        if everything is None:
            return run(None)
        with _without_logs():
            # Python code may be slow or count its calls, so no point goes through it twice.
            if not self._cost.on_host and (answer := self._attempt(run, everything)):
                return answer
            if (function, n) not in self._shapes:
                self._shapes[function, n] = jax.eval_shape(
                    function, data(), Static(self._cost), points, everything
                )
            answer = jax.tree.map(
                lambda kind: np.zeros(kind.shape, kind.dtype), self._shapes[function, n]
            )
            answer.value[:] = np.inf
            for index in range(n):
                one = self._attempt(run, np.array([index, index + 1], np.int32))
                for all, part in zip(jax.tree.leaves(answer), jax.tree.leaves(one), strict=False):
                    all[..., index] = part[..., index]
                self.n_raised += not one
                if self.n_raised >= _ALWAYS:
                    self.raise_if_always()
        return answer

    def _attempt(self, run: Callable[..., Answer], span: np.ndarray) -> Answer | None:
        """The results, or none if the objective raises."""
        try:
            answer = run(span)
        except (RuntimeError, ValueError) as error:
            if is_interruption(error):
                raise
            self.error = self.error or error
            return None
        self._has_returned = True
        return answer

    @property
    def cause(self) -> str:
        """The first error, without the traceback that JAX puts in its message."""
        lines = re.findall(r"^[\w.]*(?:Error|Exception): .*", str(self.error), re.MULTILINE)
        return lines[-1] if lines else str(self.error)

    def raise_if_always(self) -> None:
        """Show the objective's own error, if it has never returned."""
        if self.error is not None and not self._has_returned:
            raise self.error
