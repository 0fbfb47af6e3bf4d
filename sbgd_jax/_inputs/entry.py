"""What belongs to one call of an entry point: its NumPy functions, processes and warnings."""

import contextlib
import contextvars
import dataclasses
import math
import sys
import warnings
from collections.abc import Hashable, Iterator
from types import FrameType
from typing import Any

import jax
import numpy as np

from sbgd_jax._inputs.workers import Pool
from sbgd_jax._runtime.holding import holding
from sbgd_jax._runtime.programs import is_eager
from sbgd_jax._runtime.relay import RELAY, Relay

# A warning points past the frames of these, at the line that the user wrote.
_NOT_THE_USERS = ("sbgd_jax", "jax", "scipy", "contextlib", "functools")


@dataclasses.dataclass
class Entry:
    eager: bool
    told: set[Hashable]  # The subjects of its warnings so far.
    pools: dict[int, Pool] = dataclasses.field(default_factory=dict)  # By their sizes.
    relay: Relay = dataclasses.field(default_factory=Relay)
    calls: list[Any] = dataclasses.field(default_factory=list)  # This keeps a `NumpyCall` alive.
    deadline: float = math.inf  # From then on, calling a NumPy function raises `OutOfTime`.

    def pool(self, count: int) -> Pool:
        if count not in self.pools:
            self.pools[count] = Pool(count)
        return self.pools[count]

    def warn(self, subject: Hashable, message: str, kind: type[Warning] = RuntimeWarning) -> None:
        """Once for each subject."""
        if subject in self.told:
            return
        self.told.add(subject)
        frame: FrameType | None = sys._getframe()
        level = 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
            frame, level = frame.f_back, level + 1
        warnings.warn(message, kind, stacklevel=level)


_ENTRY: contextvars.ContextVar[Entry | None] = contextvars.ContextVar("entry", default=None)


def current_entry() -> Entry:
    """Outside any entry point, one that is as good as traced."""
    return _ENTRY.get() or Entry(False, set())


def in_doubles_if_eager(dtype: Any = float) -> contextlib.AbstractContextManager[Any]:
    """For SciPy's interface, which has float64 whatever JAX's setting is. A trace keeps its own."""
    return jax.enable_x64(np.dtype(dtype) == float) if is_eager() else contextlib.nullcontext()


@contextlib.contextmanager
def entry_point() -> Iterator[None]:
    """Round each call. One within another shares its processes, and repeats no warning."""
    outer, is_outermost = current_entry(), _ENTRY.get() is None
    entry = Entry(is_eager(), outer.told, outer.pools)
    # Our own programs are compiled even while the user debugs theirs without jit.
    with holding(_ENTRY, entry), holding(RELAY, entry.relay), jax.disable_jit(False):
        try:
            yield
        finally:
            entry.deadline = math.inf
            entry.relay.close()
            while is_outermost and entry.pools:
                entry.pools.popitem()[1].close()
