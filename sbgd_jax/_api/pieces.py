"""An eager call of the swarms, in pieces between which the host can show progress or stop.

The batches are those of the one program, so the numbers are too. Only the pauses follow the clock.
"""

import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._api.program import Call, problem_of, result_of, shaped
from sbgd_jax._api.results import Result
from sbgd_jax._api.watching import Interrupted, progress_bar
from sbgd_jax._engine import schedule, trials
from sbgd_jax._engine.batch import Batch
from sbgd_jax._engine.compiling import Static, compile_aside, compiled, is_interruption
from sbgd_jax._engine.devices import on_each, share_of
from sbgd_jax._engine.problem import Spec
from sbgd_jax._swarm.state import running
from sbgd_jax._swarm.status import Status

_PIECE_SECONDS = 0.4
_LITTLE_WORK = 20_000  # In additions.
_BAR = "{percentage:3.0f}%|{bar}| {n:,} of {total:,} trials [{elapsed}<{remaining}]"


def _size(call: Call) -> int:
    spec = call.spec.value
    return trials.size_of(spec, call.traced.cost, call.traced.layout.dim, share_of(spec))


def _begin(call: Call, first: jax.Array) -> Batch:
    spec, size = call.spec.value, _size(call)

    def begin(place: jax.Array, inputs: Any) -> Batch:
        return trials.begin(inputs[0], spec, inputs[1] + place * size, size)

    return on_each(spec, begin, (problem_of(call)[1], first))


def _advance(call: Call, batch: Batch, stretches: jax.Array) -> tuple[Batch, jax.Array]:
    """Also counts the trials that still run on each device."""

    def advance(_: jax.Array, inputs: Any, batch: Batch) -> tuple[Batch, jax.Array]:
        batch = trials.advance(inputs[0], call.spec.value, batch, inputs[1])
        return batch, jnp.sum(running(batch.swarms), keepdims=True)

    return on_each(call.spec.value, advance, (problem_of(call)[1], stretches), batch)


def _conclude(call: Call, batch: Batch) -> Result:
    spec, (objective, problem) = call.spec.value, problem_of(call)
    ends = on_each(spec, lambda _, all, own: trials.conclude(all, spec, own), problem, batch)
    return result_of(call, objective, ends)


@compiled
def _joined(parts: list[Result], static: Static[tuple[Spec, int]]) -> Result:
    spec, n_trials = static.value
    return shaped(jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:n_trials], *parts), spec)


def _effort_to_begin(call: Call) -> int | None:
    """Unoptimized code compiles in half the time, and the start is a small part of a run."""
    spec, work = call.spec.value, call.traced.cost.of_an_agent(call.traced.layout.dim)
    return None if spec.n_trials * spec.n_agents * work > 1000 * _LITTLE_WORK else 0


def _effort_to_conclude(call: Call) -> int:
    """A few small trials are glad of that in their test too."""
    work = call.traced.cost.work + 10 * min(call.traced.layout.dim, 100) ** 2 + 1000
    return int(call.spec.value.n_trials * work > _LITTLE_WORK)


def _finished(parts: list[Result], spec: Spec) -> Result | None:
    """The trials before the first that was cut short, or a single swarm as it stands."""
    if not parts:
        return None
    stopped = np.concatenate([part.status for part in parts])[: spec.n_trials] == Status.STOPPED
    count = int(np.append(stopped, True).argmax()) if spec.batched else 1
    return _joined(parts, Static((spec, count - count % math.prod(spec.grid))))


def run_in_pieces(call: Call, progress: bool | None) -> Result:
    """Raises `Interrupted` on Ctrl-C."""
    spec, size, traced = call.spec.value, _size(call), call.traced
    at_once, call = size * max(len(spec.devices), 1), jax.device_put(call)
    stretches = schedule.stretches_in_a_second(
        spec.schedule, traced.cost, size, spec.n_agents, traced.layout.dim
    )
    parts: list[Result] = []
    batch: Any = None
    conclude: Any = None
    try:
        with progress_bar(progress, total=spec.n_trials, bar_format=_BAR, smoothing=0.05) as bar:
            begin = compile_aside(_begin, call, np.int32(0), effort=_effort_to_begin(call))
            begin = begin.bind(call)
            for first in range(0, spec.n_trials, at_once):
                batch = begin(np.int32(first))
                if conclude is None:
                    advance = compile_aside(_advance, call, batch, np.int32(0))
                    conclude = compile_aside(
                        _conclude, call, batch, effort=_effort_to_conclude(call)
                    )
                    advance = advance.bind(call)
                left = at_once
                while left:
                    began = time.perf_counter()
                    batch, counts = advance(batch, np.int32(stretches))
                    if left := int(np.sum(jax.device_get(counts))):
                        stretches = _paced(stretches, time.perf_counter() - began)
                    bar.update(min(first + at_once, spec.n_trials) - left - bar.n)
                parts, batch = [*parts, conclude.bind(call)(batch)], None
            return jax.block_until_ready(_joined(parts, Static((spec, spec.n_trials))))
    except (KeyboardInterrupt, RuntimeError, ValueError) as error:
        if not is_interruption(error):
            raise
        if isinstance(error, KeyboardInterrupt) and batch is not None and conclude:
            parts.append(conclude.bind(call)(batch))
        raise Interrupted(_finished(parts, spec)) from None


def _paced(stretches: int, seconds: float) -> int:
    return min(max(int(stretches * min(_PIECE_SECONDS / seconds, 8)), 1), 1 << 30)
