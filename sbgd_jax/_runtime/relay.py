"""Running a compiled program so that its Python callbacks execute on the caller's thread.

XLA calls back on threads of its own, which Ctrl-C does not reach and on which thread-bound objects,
such as a database connection, fail. So the program runs aside, and the caller serves its requests.
"""

import contextlib
import contextvars
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

_T = TypeVar("_T")
_POLL_SECONDS = 0.02


class Relay:
    """It does nothing until it is `needed`."""

    def __init__(self) -> None:
        self.needed = self.is_running = self._abandoned = False
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._worker = ThreadPoolExecutor(1, "sbgd program")

    def run(self, program: Callable[[], _T]) -> _T:
        """The program's result, or the exception of one of its requests."""
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def work() -> _T:
            with jax.enable_x64(x64):
                return jax.block_until_ready(program())

        self._requests = queue.SimpleQueue()
        requests = self._requests
        self.is_running, self._abandoned = True, False
        future = self._worker.submit(work)
        try:
            future.add_done_callback(lambda _: requests.put(None))
            for job, reply in iter(requests.get, None):
                reply.put(job())
        finally:
            self._abandoned = True
            wait([future])
            self.is_running = False
        return future.result()

    def request(self, job: Callable[[], _T]) -> _T | None:
        """For a callback. After an exception the answer is None, and the program has to end."""
        reply: queue.SimpleQueue[_T] = queue.SimpleQueue()
        self._requests.put((job, reply))
        while not self._abandoned:
            with contextlib.suppress(queue.Empty):
                return reply.get(timeout=_POLL_SECONDS)
        return None

    def close(self) -> None:
        self._worker.shutdown(wait=False)


RELAY: contextvars.ContextVar[Relay | None] = contextvars.ContextVar("relay", default=None)


def relayed(program: Callable[[], _T]) -> _T:
    """Run a program, through the relay of the call under way if that needs it."""
    relay = RELAY.get()
    return relay.run(program) if relay is not None and relay.needed else program()
