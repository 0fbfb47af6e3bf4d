"""An eager call of the swarms, in pieces between which the host can show progress or stop.

The batches are those of the one program, so the numbers are too. Only the pauses follow the clock.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._api import host_test
from sbgd_jax._api.program import Call, problem_of, result_of, shaped
from sbgd_jax._results.results import Result
from sbgd_jax._results.status import Status
from sbgd_jax._runtime.devices import on_each
from sbgd_jax._runtime.driver import Interrupted, progress_bar
from sbgd_jax._runtime.programs import Static, compile_aside, compiled, is_interruption
from sbgd_jax._swarm.ending import Answer
from sbgd_jax._swarm.engine import schedule, trials
from sbgd_jax._swarm.engine.stages import Batch, lone_question
from sbgd_jax._swarm.engine.task import SwarmPlan
from sbgd_jax._swarm.engine.trials import share_of
from sbgd_jax._swarm.state import running

_PIECE_SECONDS = 0.4
_LITTLE_WORK = 20_000  # In additions.
# For a value at each agent of a brief call. Unoptimized, a usual run of that takes about 30 ms.
_MOST_BRIEF_WORK, _MOST_BRIEF_STEPS = 60_000, 1000
_BAR = "{percentage:3.0f}%|{bar}| {n:,} of {total:,} trials [{elapsed}<{remaining}]"


def _is_brief(call: Call) -> bool:
    """Whether it is one small swarm, whose caller waits for nothing but the compiler.

    Its code is then not optimized, and its end is tested in NumPy. Each halves the compilation.
    """
    spec, cost = call.spec.value, call.traced.cost
    work = spec.n_agents * cost.of_an_agent(call.traced.layout.dim)
    closed = not (spec.report or spec.devices or cost.may_raise or cost.on_host or cost.loops)
    small = work <= _MOST_BRIEF_WORK and call.limits.max_steps <= _MOST_BRIEF_STEPS
    return closed and small and spec.n_trials == 1 and spec.unsharded and spec.schedule.on_cpu


def _size(call: Call) -> int:
    spec = call.spec.value
    return trials.size_of(spec, call.traced.cost, call.traced.layout.dim, share_of(spec))


def _begin(call: Call, first: jax.Array) -> Batch:
    spec, size = call.spec.value, _size(call)

    def begin(place: jax.Array, inputs: Any) -> Batch:
        return trials.begin(inputs[0], spec, inputs[1] + place * size, size)

    return on_each(spec.devices, begin, (problem_of(call)[1], first))


def _advance(call: Call, batch: Batch, turns: jax.Array) -> tuple[Batch, jax.Array]:
    """Also counts the trials that still run on each device."""

    def advance(_: jax.Array, inputs: Any, batch: Batch) -> tuple[Batch, jax.Array]:
        batch = trials.advance(inputs[0], call.spec.value, batch, inputs[1])
        return batch, jnp.sum(running(batch.swarms), keepdims=True)

    return on_each(call.spec.value.devices, advance, (problem_of(call)[1], turns), batch)


def _ask(call: Call, batch: Batch) -> host_test.Asked:
    objective, problem = problem_of(call)
    return host_test.Asked(objective.box, *lone_question(problem, call.spec.value, batch))


def _conclude(call: Call, batch: Batch, answer: Answer | None) -> Result:
    spec, (objective, problem) = call.spec.value, problem_of(call)
    ends = on_each(
        spec.devices, lambda _, all, own: trials.conclude(all, spec, own, answer), problem, batch
    )
    return result_of(call, objective, ends)


@compiled
def _joined(parts: list[Result], static: Static[tuple[SwarmPlan, int]]) -> Result:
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


def _concluder(call: Call, batch: Batch, brief: bool) -> Callable[[Batch], Result]:
    """For batches like this one. Its programs begin to compile now."""
    if not brief:
        program = compile_aside(_conclude, call, batch, None, effort=_effort_to_conclude(call))
        return lambda last: program.bind(call)(last)
    ask, test = compile_aside(_ask, call, batch, effort=0), host_test.tester(call.traced)

    def conclude(last: Batch) -> Result:
        answer = test(ask.bind(call)(last))
        return compile_aside(_conclude, call, last, answer, effort=0).bind(call)(last, answer)

    return conclude


def _finished(parts: list[Result], spec: SwarmPlan) -> Result | None:
    """The trials before the first that was cut short, or a single swarm as it stands."""
    if not parts:
        return None
    stopped = np.concatenate([part.status for part in parts])[: spec.n_trials] == Status.STOPPED
    count = int(np.append(stopped, True).argmax()) if spec.batched else 1
    return _joined(parts, Static((spec, count - count % math.prod(spec.grid))))


def run_in_pieces(call: Call, progress: bool | None) -> Result:
    """Raises `Interrupted` on Ctrl-C."""
    spec, size, traced = call.spec.value, _size(call), call.traced
    brief = _is_brief(call)
    at_once, call = size * max(len(spec.devices), 1), jax.device_put(call)
    turns = schedule.turns_in_a_second(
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
                    effort = 0 if brief else None
                    advance = compile_aside(_advance, call, batch, np.int32(0), effort=effort)
                    conclude = _concluder(call, batch, brief)
                    advance = advance.bind(call)
                left = at_once
                while left:
                    began = time.perf_counter()
                    batch, counts = advance(batch, np.int32(turns))
                    if left := int(np.sum(jax.device_get(counts))):
                        turns = _paced(turns, time.perf_counter() - began)
                    bar.update(min(first + at_once, spec.n_trials) - left - bar.n)
                parts, batch = [*parts, conclude(batch)], None
            return jax.block_until_ready(_joined(parts, Static((spec, spec.n_trials))))
    except (KeyboardInterrupt, RuntimeError, ValueError) as error:
        if not is_interruption(error):
            raise
        if isinstance(error, KeyboardInterrupt) and batch is not None and conclude:
            parts.append(conclude(batch))
        raise Interrupted(_finished(parts, spec)) from None


def _paced(turns: int, seconds: float) -> int:
    return min(max(int(turns * min(_PIECE_SECONDS / seconds, 8)), 1), 1 << 30)
