"""What the optimizers return, and how it prints as text that fits on a screen."""

import dataclasses
import itertools
import math
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from sbgd_jax._local.verify import usual_length
from sbgd_jax._results.status import Status
from sbgd_jax._results.swarm import AnyHistory, Swarm
from sbgd_jax._runtime.arrays import Array, is_traced

_MOST_NUMBERS, _MOST_LINES, _WIDTH = 40, 10, 100
# These replace messages that give advice about settings which the global search does not have.
_GLOBAL_MESSAGES = {
    Status.CONVERGED: "Converged to a minimum.",
    Status.BAD_STEP: (
        "The best point could not be confirmed as a minimum. If the objective is not finite just "
        "beyond it, a lower one may lie along that edge: give the edge as bounds. Else the "
        "objective or a constraint is too rough there, as jumps or many kinks make it."
    ),
    Status.NOT_FINITE: (
        "The objective, or a constraint, is NaN or infinite at every point tried. Check the data."
    ),
    Status.BAD_SETTING: "A traced lower bound is above its upper one, or max_evals is under 1.",
}


def _global_message(code: int, hits: int, dim: int) -> str:
    message = _GLOBAL_MESSAGES.get(Status(code), Status(code).message)
    if code in (Status.MAX_EVALS, Status.MAX_SECONDS):
        trials = usual_length(dim)  # By differences, each takes 2 + 2 d values: see `Plan.price`.
        return (
            f"{message} If x is a minimum, its test takes about {trials:,} more evaluations, or "
            f"{trials * (2 + 2 * dim):,} of a function without a gradient. To finish there, call "
            "again with x as the guess and local=True."
        )
    if code != Status.CONVERGED or hits < 1:
        return message
    if hits == 1:
        return f"{message} It was met only once, so a longer search may find a lower one."
    return f"{message} {hits} separate descents ended there, and none lower."


class HasStatus:
    """Gives a result its `message`."""

    status: jax.Array

    @property
    def message(self) -> Any:
        """The status in words: a string, or nested lists of them for a batch. Not under jit."""
        words = np.vectorize(lambda code: Status(code).message, otypes=[object])
        return words(np.asarray(self.status)).tolist()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result(HasStatus):
    """The end of a run, under SciPy's names. Batched calls add a leading trial axis.

    It prints as a summary.

    Attributes:
        x: The best position, a pytree like the input.
        fun: The objective at x; +inf if no agent has a finite value.
        success: Whether the run ended at a minimum, or at the target. It cannot tell a local
            minimum from the global one.
        status: A `Status` code; `message` gives it in words.
        nit: Iterations.
        nfev: The objective values that the sequential algorithm needs.
        njev: The gradients that it needs.
        aux: With `has_aux`, the objective's second output at x.
        swarm: The final `Swarm`, from which `run` or `run_trials` resumes.
        history: With `history=True`, a `History`. With `history="best"`, a `BestHistory`.
    """

    x: ArrayTree
    fun: jax.Array
    success: jax.Array
    status: jax.Array
    nit: jax.Array
    nfev: jax.Array
    njev: jax.Array
    aux: ArrayTree = None
    swarm: Swarm | None = None
    history: AnyHistory = None

    def _report(self) -> list[str]:
        """The lines that `print` shows above the message of a single result."""
        return [*_point_lines(self.x), f"fun = {self.fun:.12g}"]

    def _summary(self) -> str | None:
        result = dataclasses.replace(self, swarm=None, history=None, aux=None)
        if not is_printable(result):
            return None
        result = jax.device_get(result)
        many = np.ndim(result.fun)
        return "\n".join(_trial_lines(result) if many else [*result._report(), result.message])

    def __str__(self) -> str:
        return self._summary() or _outline(self)

    def __repr__(self) -> str:
        summary = self._summary()
        return f"{type(self).__name__}:\n{summary}" if summary else _outline(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class GlobalResult(Result):
    """The `Result` of `global_minimize`. `nit` counts batches of points, and there is no `swarm`.

    Attributes:
        minima: The distinct good minima, best first: a pytree like x with leaves
            [max_minima, ...]. Unused rows are NaN.
        minima_fun: [max_minima], their values; +inf in unused rows.
        n_minima: How many rows are used.
        n_hits: How many separate descents ended at the best minimum, or as low. A descent that
            started from that minimum does not count, nor one in which a coordinate has no effect.
        maxcv: The largest violation of a constraint at x, in its own units; 0 without any.
    """

    minima: ArrayTree
    minima_fun: jax.Array
    n_minima: jax.Array
    n_hits: Array = None  # Release 0.1.0 stored none.
    maxcv: Array = None

    @property
    def message(self) -> Any:
        """The status in words, with the evidence that the minimum is the best. Not under jit."""
        if self.n_hits is None:
            return super().message
        words = np.vectorize(_global_message, otypes=[object])
        dim = sum(math.prod(leaf.shape[np.ndim(self.status) :]) for leaf in jax.tree.leaves(self.x))
        return words(np.asarray(self.status), np.asarray(self.n_hits), dim).tolist()

    def _report(self) -> list[str]:
        lines = super()._report()
        lines += [f"maxcv = {self.maxcv:.3g}"] if self.maxcv else []
        return lines + self._others("Other minima")

    def _others(self, title: str, shown: Array = True) -> list[str]:
        places = np.arange(len(self.minima_fun))
        others = self.minima_fun[shown & (places > 0) & (places < self.n_minima)]
        values = itertools.groupby(f"{value:.6g}" for value in others)
        counts = [(value, len(list(same))) for value, same in values]
        words = ", ".join(value + f" ({count} times)" * (count > 1) for value, count in counts)
        return [f"{title}: {words}."] if words else []


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StepInfo(HasStatus):
    """What one `step` found.

    Attributes:
        x: The best position.
        fun: The objective there, with this step's `args`.
        done: Whether `run` would stop here. A further `step` goes on regardless.
        status: A `Status` code, `RUNNING` unless `done`.
        aux: With `has_aux`, the objective's second output at x.
    """

    x: ArrayTree
    fun: jax.Array
    done: jax.Array
    status: jax.Array
    aux: ArrayTree = None


class Progress(NamedTuple):
    """What a `callback` is told, in NumPy arrays and Python numbers.

    Attributes:
        trial: The number of the swarm in its batch; 0 in a global search.
        nit: The iterations so far.
        nfev: The values of the objective so far.
        x: The best point so far.
        fun: Its value. Under constraints it is +inf until a point is feasible.
    """

    trial: int
    nit: int
    nfev: int
    x: ArrayTree
    fun: float


class _Shown(str):
    __repr__ = str.__str__


def _is_readable(leaf: Array) -> bool:
    """Whether it is an array whose values this process can read now."""
    if isinstance(leaf, jax.Array):
        return not is_traced(leaf) and leaf.is_fully_addressable and not leaf.is_deleted()
    return isinstance(leaf, np.ndarray | np.generic)


def is_printable(result: Result) -> bool:
    """Whether a result's values can be read and still fit together, as after a map they may not."""
    if not all(map(_is_readable, [result.fun, result.status, *jax.tree.leaves(result)])):
        return False
    status, batch = np.asarray(result.status), np.shape(result.fun)
    if not status.size or status.dtype.kind != "i" or not np.isin(status, list(Status)).all():
        return False
    shapes = {leaf.shape[: len(batch)] for leaf in jax.tree.leaves(result.x)}
    return shapes == {status.shape} == {batch}


def _outline(result: Result) -> str:
    """The fields with their types, for a result whose values cannot be shown."""

    def shown(leaf: Array) -> object:
        return _Shown(f"{leaf.dtype}{list(leaf.shape)}") if hasattr(leaf, "dtype") else leaf

    names = (field.name for field in dataclasses.fields(result))
    parts = (
        f"{name}={jax.tree.map(shown, getattr(result, name))}"
        for name in names
        if name not in ("swarm", "history", "_details")
    )
    return f"{type(result).__name__}({', '.join(parts)})"


def _point_lines(x: ArrayTree) -> list[str]:
    """Lines for "x = ...", without the middle of a large array or the end of a large pytree."""

    def shown(leaf: np.ndarray) -> str:
        text = np.array2string(np.asarray(leaf), separator=", ", threshold=_MOST_NUMBERS)
        return _Shown(" ".join(text.split()))

    text = f"x = {jax.tree.map(shown, x)}"
    return textwrap.wrap(text, _WIDTH, subsequent_indent="    ", max_lines=_MOST_LINES)


def _trial_lines(result: Result) -> list[str]:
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
        *_point_lines(jax.tree.map(lambda leaf: leaf[best], result.x)),
    ]
