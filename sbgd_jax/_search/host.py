"""An eager search, driven from the host so that it can be watched, stopped and outlive errors.

Its turns run in NumPy, so only the objective is compiled. A long search of a cheap objective moves
on to compiled stretches of turns. Without a deadline, no clock decides when.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sbgd_jax._local import verify
from sbgd_jax._runtime.programs import Static, compile_aside
from sbgd_jax._search import loop
from sbgd_jax._search.compiled import run_until
from sbgd_jax._search.plan import SECONDS_TO_COMPILE, Plan
from sbgd_jax._search.space import HostDraws
from sbgd_jax._search.state import NO_LIMIT, Search, Setup, Task

# A stretch of compiled turns lasts about this long, so that Ctrl-C is not kept waiting.
_STRETCH_SECONDS, _SHORTEST_STRETCH = 0.1, 4
# A stretch is at most this many times the last, and this part of the time left.
_STRETCH_FACTOR = 8
_LAST_TEST_SHARE = 0.1  # Of the time before a deadline.
# A callback is told of the first turns, and then whenever their count has grown by this part.
_REPORT_EVERY, _MOST_TURNS_UNSEEN = 16, 256


def _stretch(
    objective: Any, plan: Static[Plan], task: Task, key: Any, search: Search, last: Any
) -> Search:
    return run_until(objective(), plan.value, task, key, search, last)


class HostSearch:
    """`search` is always a whole state, so an interruption loses one turn or stretch at most."""

    def __init__(self, evaluator: Any, plan: Plan, task: Task, key: jax.Array) -> None:
        self._evaluator, self._plan, self._task, self._key = evaluator, plan, task, key
        self._setup = Setup(plan, *task, evaluator, HostDraws(key))
        self._turns = loop.turns_of(plan)
        self.deadline: float | None = None  # `show` may move it.
        self._stretch: Any = None
        self._stretch_turns = _SHORTEST_STRETCH
        self._first: tuple[float, int] | None = None  # The time and turn at the first look.
        self._next_test = math.inf  # The seconds that must be left before another test.
        with np.errstate(all="ignore"):
            self.search = loop.begin(self._setup)
        # NumPy widens some numbers as it goes, and a compiled loop needs them as they began.
        self._dtypes = jax.tree.map(
            lambda leaf: jax.dtypes.canonicalize_dtype(leaf.dtype), self.search
        )

    def run(
        self, report: Callable[[Search], bool] | None, show: Callable[[Search], None]
    ) -> str | None:
        """Search until done. Returns "stopped" or "max_seconds" if that is what ended it.

        `report` is called at fixed turns and can stop the search; `show` is called often.
        """
        compile_at, next_report = self._plan.compile_at, 1 if report else NO_LIMIT
        with np.errstate(all="ignore"):
            self.search = loop.try_starts(self._setup, self.search)
        show(self.search)
        if (deadline := self.deadline) is not None and compile_at < math.inf:
            self._stretch = compile_aside(_stretch, *self._stretch_inputs(0), start=False)
        while self.search.agenda.phase != loop.DONE:
            turn = int(self.search.turns)
            if self._stretch is None and turn >= compile_at:
                left = math.inf if deadline is None else deadline - time.perf_counter()
                worth_it = left > SECONDS_TO_COMPILE
                self._stretch = compile_aside(_stretch, *self._stretch_inputs(0), start=worth_it)
                compile_at = math.inf
            with np.errstate(all="ignore"):
                if self._stretch is not None and self._stretch.ready():
                    self._run_stretch(next_report, deadline)
                elif self._stretch is not None and deadline is None:
                    self._stretch.wait()
                else:
                    take_turn = self._turns[int(self.search.agenda.phase)]
                    self.search = take_turn(self._setup, self.search)
            show(self.search)
            turn, deadline = int(self.search.turns), self.deadline
            if report and turn >= next_report:
                next_report = turn + min(1 + turn // _REPORT_EVERY, _MOST_TURNS_UNSEEN)
                if report(self.search):
                    return "stopped"
            if deadline is not None and turn > 0 and self._is_late(deadline):
                return "max_seconds"
        return None

    def _stretch_inputs(self, last: int) -> tuple[Any, ...]:
        search = jax.tree.map(np.asarray, self.search, self._dtypes)
        constants = self._evaluator.whole, Static(self._plan), self._task, self._key
        return *constants, search, np.int32(last)

    def _run_stretch(self, last: int, deadline: float | None) -> None:
        """Its length follows the clock, and changes no number."""
        began, first = time.perf_counter(), int(self.search.turns)
        inputs = self._stretch_inputs(min(first + self._stretch_turns, last))
        self.search = jax.device_get(self._stretch.bind()(*inputs))
        now, taken = time.perf_counter(), int(self.search.turns) - first
        left = math.inf if deadline is None else deadline - now
        seconds = min(_STRETCH_SECONDS, left / _STRETCH_FACTOR)
        growth = seconds / (now - began) if now > began else math.inf
        self._stretch_turns = max(int(min(growth, _STRETCH_FACTOR) * taken), _SHORTEST_STRETCH)

    def _is_late(self, deadline: float) -> bool:
        """Whether the time is up. Before that, it has the search test its best point in time."""
        now, turn, agenda = time.perf_counter(), int(self.search.turns), self.search.agenda
        self._first = self._first or (now, turn)
        whole, left = deadline - self._first[0], deadline - now
        # A share of the time, or more if the turns are slow.
        pace = (now - self._first[0]) / max(turn - self._first[1], 1)
        needed = max(_LAST_TEST_SHARE * whole, pace * 2 * verify.usual_length(self._plan.shape.dim))
        if left <= min(needed, whole / 2, self._next_test) and not agenda.hurried:
            self._next_test = left / 2
            self.search = self.search._replace(agenda=agenda._replace(hurried=np.True_))
        return now >= deadline
