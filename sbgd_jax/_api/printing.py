"""Results as text that fits on a screen."""

import dataclasses
import textwrap
from typing import Any

import jax
import numpy as np

from sbgd_jax._swarm.status import Status

_MOST_NUMBERS, _MOST_LINES, _WIDTH = 40, 10, 100


class _Shown(str):
    __repr__ = str.__str__


def _is_readable(leaf: Any) -> bool:
    """Whether it is an array whose values this process can read now."""
    if isinstance(leaf, jax.Array):
        traced = isinstance(leaf, jax.core.Tracer)
        return not traced and leaf.is_fully_addressable and not leaf.is_deleted()
    return isinstance(leaf, np.ndarray | np.generic)


def is_whole(result: Any) -> bool:
    """Whether it has values that still belong together, as they may not after a `jax.tree.map`."""
    if not all(map(_is_readable, [result.fun, result.status, *jax.tree.leaves(result)])):
        return False
    status, batch = np.asarray(result.status), np.shape(result.fun)
    if not status.size or status.dtype.kind != "i" or not np.isin(status, list(Status)).all():
        return False
    shapes = {leaf.shape[: len(batch)] for leaf in jax.tree.leaves(result.x)}
    return shapes == {status.shape} == {batch}


def outline(result: Any) -> str:
    """The fields with their types, for a result whose values cannot be shown."""

    def shown(leaf: Any) -> Any:
        return _Shown(f"{leaf.dtype}{list(leaf.shape)}") if hasattr(leaf, "dtype") else leaf

    names = (field.name for field in dataclasses.fields(result))
    parts = (
        f"{name}={jax.tree.map(shown, getattr(result, name))}"
        for name in names
        if name not in ("swarm", "history")
    )
    return f"{type(result).__name__}({', '.join(parts)})"


def point(x: Any) -> list[str]:
    """Lines for "x = ...", without the middle of a large array or the end of a large pytree."""

    def shown(leaf: np.ndarray) -> str:
        text = np.array2string(np.asarray(leaf), separator=", ", threshold=_MOST_NUMBERS)
        return _Shown(" ".join(text.split()))

    text = f"x = {jax.tree.map(shown, x)}"
    return textwrap.wrap(text, _WIDTH, subsequent_indent="    ", max_lines=_MOST_LINES)


def trials(result: Any) -> list[str]:
    """How the trials of a batch have ended, what they have found, and the best of them."""
    values, shape = result.fun, result.fun.shape
    codes, counts = np.unique(result.status, return_counts=True)
    endings = ", ".join(f"{n:,} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    least, median, most = np.quantile(values, [0, 0.5, 1], method="nearest")
    best = np.unravel_index(np.argmin(values), shape)
    return [
        f"{' x '.join(f'{length:,}' for length in shape)} trials: {endings}.",
        f"fun: least {least:.6g}, median {median:.6g}, greatest {most:.6g}.",
        f"A trial took {np.mean(result.nit):,.1f} iterations, {np.mean(result.nfev):,.0f} values "
        f"and {np.mean(result.njev):,.0f} gradients on average.",
        f"The lowest is trial {', '.join(map(str, best))}, at",
        *point(jax.tree.map(lambda leaf: leaf[best], result.x)),
    ]
