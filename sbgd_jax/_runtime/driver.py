"""The one loop on the host. It paces an eager call, shows progress, and stops it in time.

A job does its work in a generator, which yields an `Update` whenever its state is whole. Between
two updates the driver draws the bar, asks the user's callback, and reads the clock. The clock only
decides where a job pauses and when it is cut short, so it changes no number of a finished job.
"""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Generator, Mapping
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from tqdm import tqdm

from sbgd_jax._runtime.context import Context, OutOfTime
from sbgd_jax._runtime.programs import is_interruption

_R_co = TypeVar("_R_co", covariant=True)
_BAR_DELAY = 2  # Seconds before a bar shows.
_PAUSE_SECONDS = 0.4  # Compiled code returns about this often, so that Ctrl-C is not kept waiting.
# A run of compiled turns is at most this many times the last, and this part of the time left.
_PACE_FACTOR = 8
_MOST_TURNS = 1 << 30
# The work that follows a job's last turn, such as the errors of a fit, can be left out.
_MOMENT = 0.5  # So many seconds of it are always allowed, even after Ctrl-C.
_MOST_KEPT = 0.5  # If it needs over this share of the time, the job keeps no time back for it.
_OVERRUN = 0.25  # It may pass the deadline by this share of its length, since a last turn may too.

Cause: TypeAlias = Literal["stopped", "max_seconds"] | None  # Why a job was cut short, if it was.


class Interrupted(KeyboardInterrupt):
    """Raised on Ctrl-C in an eager call.

    Attributes:
        result: The best so far, with status `STOPPED`, or the trials of an experiment that come
            before the first unfinished one. None if no swarm had begun.
    """

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return "what was found so far is in this exception's .result"


class Update(NamedTuple):
    """What a job says when it pauses."""

    done: int  # Of what the bar counts.
    words: str = ""  # They stand before the bar.
    for_callback: object = None  # If this is not None, the callback is called with it.
    has_answer: bool = True  # A job that has none yet is not stopped by the deadline.


class Job(Protocol[_R_co]):
    """Work that the driver can pause and cut short."""

    @property
    def bar(self) -> Mapping[str, Any]:
        """The options of its `tqdm`."""

    @property
    def seconds_to_end(self) -> float:
        """About how long a thorough `result` will take."""

    def updates(self) -> Generator[Update, None, None]:
        """Do the work."""

    def result(self, cause: Cause, thorough: bool) -> _R_co:
        """The result as things stand. Unless it is `thorough`, it has to come at once."""

    def interrupted(self, thorough: bool) -> object:
        """What an error holds as its `result`, as `Interrupted` does after Ctrl-C."""


class Watch(NamedTuple):
    """How the user wants to follow a job."""

    progress: bool | None = False  # As in `progress_bar`.
    callback: Callable[[Any], object] | None = None  # True or `StopIteration` stops the job.
    deadline: float = math.inf  # On `time.perf_counter`.


class Pace:
    """How many `turns` compiled code should take before it returns to the host."""

    def __init__(self, context: Context, turns: int) -> None:
        self._context, self.turns, self._began = context, turns, math.nan

    def start(self) -> int:
        """Call this just before the compiled code, and give it the count that is returned."""
        self._began = time.perf_counter()
        return self.turns

    def took(self, turns: int) -> None:
        """Call this once the compiled code has returned, after so many turns."""
        now = time.perf_counter()
        seconds = min(_PAUSE_SECONDS, (self._context.deadline - now) / _PACE_FACTOR)
        growth = seconds / (now - self._began) if now > self._began else math.inf
        self.turns = min(max(int(min(growth, _PACE_FACTOR) * turns), 1), _MOST_TURNS)


def drive(job: Job[_R_co], context: Context, watch: Watch) -> _R_co:
    """Run a job to its end or to the deadline. On Ctrl-C this raises `Interrupted`.

    Any other error gets what has been found so far as its `result`.
    """
    try:
        with progress_bar(watch.progress, **job.bar) as bar:
            cause = _follow(job, context, watch, bar)
        left, needed = watch.deadline - time.perf_counter(), job.seconds_to_end
        return job.result(cause, needed <= max(left + _OVERRUN * needed, _MOMENT))
    except (KeyboardInterrupt, Exception) as error:
        if is_interruption(error):
            raise Interrupted(job.interrupted(job.seconds_to_end <= _MOMENT)) from None
        # The first error is the one to tell of, and its class may refuse a new attribute.
        with contextlib.suppress(Exception):
            if not hasattr(error, "result") and (found := job.interrupted(False)) is not None:
                error.result = found  # type: ignore[union-attr]
                error.add_note("What was found so far is in this exception's .result.")
        raise


def _follow(job: Job[object], context: Context, watch: Watch, bar: tqdm) -> Cause:
    allowed = watch.deadline - time.perf_counter()
    try:
        with contextlib.closing(job.updates()) as updates:
            for update in updates:
                bar.set_description_str(update.words, refresh=False)
                bar.update(update.done - bar.n)
                if update.for_callback is not None and _asks_to_stop(watch, update.for_callback):
                    return "stopped"
                if watch.deadline < math.inf:
                    needed = job.seconds_to_end
                    context.deadline = watch.deadline - needed * (needed < _MOST_KEPT * allowed)
                    if update.has_answer and time.perf_counter() >= context.deadline:
                        return "max_seconds"
    except OutOfTime:
        return "max_seconds"
    finally:
        context.deadline = math.inf
    return None


def _asks_to_stop(watch: Watch, state: object) -> bool:
    try:
        answer: Any = None if watch.callback is None else watch.callback(state)
    except StopIteration:
        return True
    return answer is True or (getattr(answer, "dtype", None) == np.bool_ and bool(np.all(answer)))


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """A bar on standard error. With `progress=None` it shows on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(
        disable=not shown, delay=0 if progress else _BAR_DELAY, leave=False, miniters=0, **options
    )
