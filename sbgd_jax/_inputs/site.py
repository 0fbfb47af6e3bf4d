"""What an entry point tells the NumPy functions that it traces, and how their errors come back."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from sbgd_jax._engine.compiling import is_eager

_T = TypeVar("_T")


class Hints(NamedTuple):
    """What is known of the points at which a function will be called. Any may be None."""

    x0: Any = None
    spread: Any = None
    bounds: Any = None


NO_HINTS = Hints()


class Site(NamedTuple):
    """A call of a user's function that is being traced."""

    fun: Any
    x: Any
    hints: Hints
    originals: dict[int, Any]  # The arguments as they were given, by the ids of their tracers.
    outputs: dict[Any, Any]  # What NumPy functions are known to return here.
    has_aux: bool
    scalar: bool  # Whether `fun` has to return one number.


SITE: contextvars.ContextVar[Site | None] = contextvars.ContextVar("site", default=None)
# The NumPy functions that the eager call under way has traced. This list keeps them alive.
CALLED: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("called", default=None)


@contextlib.contextmanager
def holding(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _raise_first(called: list[Any]) -> None:
    for call in called:
        if (error := call.error) is not None:
            call.error = None
            raise error from error.__cause__


def checked(result: _T) -> _T:
    """A result of compiled code, unless a NumPy function has raised on the way to it."""
    if called := CALLED.get():
        jax.block_until_ready(result)
        _raise_first(called)
    return result


@contextlib.contextmanager
def numpy_errors() -> Iterator[None]:
    """Round an eager call: raise a NumPy function's own exception, and not XLA's report of it."""
    called: list[Any] = []
    try:
        with holding(CALLED, called if is_eager() else None):
            yield
    finally:
        _raise_first(called)
