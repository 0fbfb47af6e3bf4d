"""A NumPy function bound to its arguments, as a function from flat points to flat values."""

import contextlib
import itertools
import math
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from chex import ArrayTree

from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function, Role, as_pair
from sbgd_jax._arguments.masks import EXAMPLES, masked_throughout
from sbgd_jax._arguments.points import Template, with_stand_ins
from sbgd_jax._local.geometry import pinned
from sbgd_jax._problem import differences
from sbgd_jax._problem.numpy import jac_check, noise
from sbgd_jax._problem.numpy.outputs import Outputs
from sbgd_jax._problem.numpy.workers import Pool, Remote, WorkerDied
from sbgd_jax._runtime.arrays import Array, finite_or_zero, is_concrete, is_traced
from sbgd_jax._runtime.context import Context, OutOfTime
from sbgd_jax._runtime.jax_internals import eval_context
from sbgd_jax._runtime.programs import is_eager

_T = TypeVar("_T")
# A function that has raised at this many points, and returned at none, is taken to always do so.
ALWAYS = 200
_MOST_NAMED = 3
_EPS = float(np.finfo(float).eps)
_SAME_OUTPUT = 1e-5  # Another machine or count of threads may round otherwise, even in float32.
_CALLERS = (__file__, "_call"), (__file__, "_here")  # The last frames before the user's.
_NO_AUX = np.zeros(0)


class _Skipped(Exception):
    """The function has raised its `__cause__`, and such points are passed over."""


@contextlib.contextmanager
def as_in_plain_python() -> Iterator[None]:
    """In this block any JAX code in a NumPy function runs at once, and in float64."""
    with eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
        yield


class NumpyCall:
    """A `Function` in NumPy, ready to be called. Use it within `as_in_plain_python`.

    The `tracers` among the arguments and the domain have stand-ins until their values are `given`.
    """

    def __init__(
        self,
        function: Function,
        domain: Domain,
        context: Context,
        keywords: dict[str, Any] | None = None,
        gets_x: bool = True,
    ) -> None:
        wrapped: Any = function.fun
        self.wrapped = wrapped  # The `NumpyFunction`.
        self.jac = function.jac if self.wrapped.jac is None else self.wrapped.jac
        self.name, self.role, self.has_aux = function.name, function.role, function.has_aux
        self.domain, self.context = domain, context
        self.gets_x = gets_x  # Whether its x is the entry point's own, and not computed from that.
        self.n_calls, self.seconds, self.has_returned = 0, 0.0, False
        self._code = {"fun": self.wrapped.fun, "jac": self.jac}
        self._x, self._is_vector = domain.layout.in_doubles, domain.layout.is_vector
        self._noise = math.nan
        self._first_error: BaseException | None = None

        args = tuple(
            np.asarray(v) if isinstance(v, jax.Array) and is_concrete(v) else v
            for v in function.args
        )
        self._scales, self._args, self._keywords = rest = domain.scales(), args, keywords or {}
        # Outside a trace there are no tracers, so the arguments need not even be looked at.
        self._template = None if is_eager() else Template(rest, is_traced)
        self.tracers = [] if self._template is None else self._template.taken
        self.given(with_stand_ins(self.tracers))
        if not is_concrete(domain):
            self._scales = domain.known.scales()
        self._scales = np.asarray(self._scales, float)
        self._remotes = self._in_workers()
        self._compares = self.wrapped.workers is not map
        with as_in_plain_python():
            self.outputs, self.aux = self._learn_outputs()

    def given(self, values: Sequence[Array]) -> None:
        """Put values in the places of the tracers."""
        if self.tracers and self._template is not None:
            scales, self._args, self._keywords = self._template.filled(values)
            self._scales = np.asarray(scales, float)

    @property
    def differences(self) -> int:
        """The further values that a Jacobian takes."""
        return differences.VALUES_EACH * self._n_reals if self.jac is None else 0

    @property
    def _n_reals(self) -> int:
        return self.domain.layout.dim - (
            0 if self.domain.integers is None else int(self.domain.integers.sum())
        )

    def _scales_at(self, x: np.ndarray) -> np.ndarray:
        """The scales, with bounds that keep differences and checks from moving an integer."""
        if self.domain.integers is None:
            return self._scales
        return np.vstack([*pinned(self._scales, self.domain.integers, x), *self._scales[2:]])

    def _point(self, x: np.ndarray) -> ArrayTree:
        return x.astype(float) if self._is_vector else self._x.unflatten(x)

    def _in_workers(self) -> dict[str, Remote]:
        """The workers' "fun" and "jac". Traced code gets none, since it may outlive them."""
        workers, arguments = self.wrapped.workers, (self._args, self._keywords)
        if workers is None or (is_eager() and not self.gets_x):
            return {}
        if self.tracers or not (self.context.eager and self.gets_x):
            why = "needs an eager call that passes x itself, and args that are not traced"
            self.context.warn("workers", f"workers {why}. {self.name} runs in this process.")
            return {}
        if isinstance(count := workers, int):
            workers = self.context.resource((Pool, count), lambda: Pool(count)).map
        return {
            name: Remote(workers, function, arguments, self._point)
            for name, function in self._code.items()
            if callable(function)
        }

    def expect(self, points: np.ndarray, with_jacobian: bool) -> None:
        """Let any workers begin with the points [n, d] that are evaluated next."""
        if not self._remotes or time.perf_counter() > self.context.deadline:
            return
        asked = list(points.astype(float))
        if with_jacobian and self.jac is None:
            stencils = [
                [x, *differences.points_of_jacobian(x, *self._for_differences(x))] for x in asked
            ]
            asked = list(itertools.chain(*stencils))
        with self._timed():
            for name, remote in self._remotes.items():
                if name == "fun" or with_jacobian:
                    remote.expect(asked)

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - began

    def _call(self, name: str, x: np.ndarray) -> Any:
        """Call "fun" or "jac". Every call of the user's code passes through here."""
        if time.perf_counter() > self.context.deadline:
            raise OutOfTime
        self.n_calls += name == "fun"
        with self._timed():
            output, error = (self._by_workers if self._remotes else self._here)(name, x)
        if error is None:
            return output
        error.add_note(f"This was raised at x = {self._x.unflatten(x)!r}.")
        # Where NumPy gives inf, `math` raises, and a search looks far enough to meet that.
        overflows = isinstance(error, OverflowError) and self.has_returned
        if self.wrapped.on_error == "skip" or overflows:
            raise _Skipped from error
        raise error

    def _here(self, name: str, x: np.ndarray) -> tuple[Any, Exception | None]:
        try:
            return self._code[name](self._point(x), *self._args, **self._keywords), None
        except Exception as error:
            return None, error

    def _by_workers(self, name: str, x: np.ndarray) -> tuple[Any, Exception | None]:
        output, error = self._remotes[name].outcome(x)
        if isinstance(error, WorkerDied) and self.wrapped.on_error == "skip":
            # Any of the calls under way may have been at fault, so this one gets a try on its own.
            self.context.warn("died", f"{error} The search goes on with new workers.")
            output, error = self._remotes[name].outcome(x)
        # The first guess is often a special point, such as 0, where a difference would not show.
        if self._compares and name == "fun" and error is None and (x != self._scales[3]).any():
            self._compares = False
            output = self._compared(x, output)
        return output, error

    def compare_workers(self, is_affordable: bool) -> None:
        """Compare them with this process now or never, and not in the middle of a batch."""
        if is_affordable and self._compares and self._remotes:
            self.values(self.domain.examples(2)[1])
        self._compares = False

    def _compared(self, x: np.ndarray, theirs: Any) -> Any:
        """The output to go on with, once the workers' has been compared with this process's."""
        self.n_calls += 1
        own, error = self._here("fun", x)
        if error is not None or _agree(own, theirs):  # Perhaps only the workers can run it.
            return theirs
        self.n_calls += 1
        if not _agree(own, self._here("fun", x)[0]):  # It is noisy, which a search reports.
            return theirs
        is_ours = isinstance(self.wrapped.workers, int)
        self.context.warn(
            "workers differ",
            f"{self.name} gives other values in the workers than in this process. They import its "
            "module anew, so they miss any variable that was set after the import: pass that in "
            f"args or in a closure.{' It now runs in this process alone.' * is_ours}",
        )
        if is_ours:
            self._remotes = {}
        return own if is_ours else theirs

    def _returned(self, x: np.ndarray) -> tuple[Any, Any, Any]:
        """The output, aux, and the Jacobian if it comes with them."""
        output, aux, slopes = self._call("fun", x), None, None
        self.has_returned = True
        if self.jac is True:
            output, slopes = as_pair(output, f"With jac=True, {self.name}", "jac")
        if self.has_aux:
            output, aux = as_pair(output, f"With has_aux=True, {self.name}", "aux")
        return output, aux, slopes

    def _skip(self, skipped: _Skipped) -> None:
        if self.wrapped.on_error != "skip":  # It is an overflow, and NumPy's are silent too.
            return
        error = self._first_error = self._first_error or skipped.__cause__
        if not self.has_returned and self.n_calls >= ALWAYS:
            self.raise_first_error()
        first = "".join(traceback.format_exception_only(error)).strip()
        message = f"{self.name} has raised an error, and all points where it does count as +inf."
        self.context.warn((self.wrapped, "skip"), f"{message} The first: {first}")

    def raise_first_error(self) -> None:
        """A function that has never returned has a fault that skipping should not hide."""
        if (error := self._first_error) is not None:
            error.add_note(f"{self.name} has raised at all {self.n_calls} points that were tried.")
            raise error from error.__cause__

    def _examples(self, count: int) -> Iterator[tuple[Any, Any, Any]]:
        """What it returns at the first guess and round it. Where that is made up, it may raise."""
        real = self.domain.known.x0 is not None and not self.tracers
        for place, x in enumerate(self.domain.examples(count)):
            try:
                yield self._returned(x)
            except _Skipped as skipped:
                if real:
                    self._skip(skipped)
            except Exception:
                if real and place == 0:
                    raise

    def _learn_outputs(self) -> tuple[Outputs, Outputs]:
        output: Any = 0.0  # If the function shows nothing, any fault comes again in its real calls.
        aux = 0.0 if self.has_aux else None
        if self.role is not Role.VALUE or self.has_aux:
            tries = ALWAYS if self.wrapped.on_error == "skip" else EXAMPLES
            output, aux, _ = next(self._examples(tries), (output, aux, None))
        if output is None:
            raise TypeError(f"{self.name} must return real numbers, got None.")
        leaves = jax.tree.leaves(output)
        if self.role is Role.CONSTRAINT and any(np.asarray(v).dtype == bool for v in leaves):
            raise TypeError(
                f"{self.name} must return real numbers, got bool. For a condition such as a >= b, "
                "return a - b."
            )
        complex_too = self.role in (Role.RESIDUALS, Role.ANYTHING)
        outputs = Outputs.of(0.0 if self.role is Role.VALUE else output, self.name, complex_too)
        if not outputs.size:
            raise ValueError(f"{self.name} returns no numbers: its shapes are {outputs.shapes}.")
        if self.role is Role.RESIDUALS and any(map(np.ma.is_masked, leaves)):
            examples = [output, *(example[0] for example in self._examples(EXAMPLES))]
            outputs.left_out = masked_throughout(examples, self.name)
        return outputs, Outputs.of(aux, f"The aux of {self.name}", complex_too=True)

    def values(self, x: np.ndarray) -> np.ndarray:
        """[k]; NaN at a point that is skipped."""
        try:
            return self.outputs.flat(self._returned(x)[0])
        except _Skipped as skipped:
            self._skip(skipped)
            return np.full(self.outputs.size, np.nan)

    def evaluate(self, x: np.ndarray, with_jacobian: bool) -> tuple[np.ndarray, np.ndarray, Array]:
        """The values [k], the flat aux, and `with_jacobian` also the Jacobian [k, d]."""
        x, size, jac = x.astype(float), self.outputs.size, self.jac
        try:
            output, aux, slopes = self._returned(x)
            value, aux = self.outputs.flat(output), self.aux.flat(aux) if self.has_aux else _NO_AUX
            if not with_jacobian:
                return value, aux, None
            if jac is None:
                scales, eps = self._for_differences(x)
                return value, aux, differences.jacobian(self.values, x, value, scales, eps)
            slopes = slopes if jac is True else self._call("jac", x)
            return value, aux, self.outputs.jacobian(slopes, self.domain.layout)
        except _Skipped as skipped:
            self._skip(skipped)
            shapes = size, self.aux.size, (size, len(x))
            value, aux, slopes = (np.full(shape, np.nan) for shape in shapes)
            return value, aux, slopes

    def _for_differences(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        return self._scales_at(x), max(self.relative_noise(x), _EPS)

    def _sparing(self, function: Callable[..., _T], nothing: _T, most: float) -> Callable[..., _T]:
        """A function for a check: it gives `nothing` after `most` calls, and where it raises."""
        last = self.n_calls + most

        def spared(x: np.ndarray) -> _T:
            try:
                return function(x) if self.n_calls < last else nothing
            except OutOfTime:
                raise
            except Exception:
                return nothing

        return spared

    def relative_noise(self, x: np.ndarray | None = None, most_calls: float = math.inf) -> float:
        """The values' relative noise, or 0. It is measured once: near x, or the first guess."""
        if not self._n_reals:
            return self.outputs.rounding
        if math.isnan(self._noise):
            x = self.domain.examples(1)[0] if x is None else x
            values = self._sparing(self.values, np.full(self.outputs.size, np.nan), most_calls)
            scales, last = self._scales_at(x), self.n_calls + most_calls

            def all_values(points: np.ndarray) -> list[np.ndarray]:
                self.expect(
                    points[: int(min(last - self.n_calls, len(points)))], with_jacobian=False
                )
                return list(map(values, points))

            self._noise = noise.measure(all_values, noise.typical(x, scales), scales).relative
        return max(self._noise, self.outputs.rounding)

    def has_wrong_jac(self, x: np.ndarray | None = None, most_calls: float = math.inf) -> bool:
        """Whether its jac is wrong near x, or the first guess. If so, a warning says where."""
        if self.jac is None:
            return False
        x = self.domain.examples(1)[0] if x is None else x.astype(float)
        size = self.outputs.size
        nothing = np.full(size, np.nan), np.full((size, len(x)), np.nan)
        both = self._sparing(lambda at: self.evaluate(at, True)[::2], nothing, most_calls)
        eps = max(self.outputs.rounding, _EPS)
        if (found := jac_check.contradiction(both, x, self._scales_at(x), eps)) is None:
            return False
        along = ", ".join(self.domain.layout.names[n] for n in found.coordinates[:_MOST_NAMED])
        along += " and others" * (len(found.coordinates) > _MOST_NAMED)
        row = f" of entry {found.row}" * (size > 1)
        self.context.warn(
            (self.wrapped, "jac"),
            f"The jac of {self.name} disagrees with its values: along {along}, it gives a slope"
            f"{row} of {found.by_jac:.4g}, and the values give {found.by_values:.4g}. Check its "
            "factors, signs and order, or leave jac out to take differences.",
        )
        return True


def _agree(one: Any, other: Any) -> bool:
    """Whether two outputs have the same first array, which is the value or some residuals."""
    try:
        a, b = (np.asarray(jax.tree.leaves(output)[0], complex) for output in (one, other))
        return np.allclose(a, b, 0, _SAME_OUTPUT * np.max(abs(finite_or_zero(a))), equal_nan=True)
    except (IndexError, TypeError, ValueError):
        return False


def checkable(calls: list[NumpyCall]) -> list[NumpyCall]:
    """The calls that can be tried at the entry point's own points, one for each function."""
    usable = (call for call in calls if call.gets_x and is_concrete(call.domain.bounds))
    return list({(call.wrapped, call.name): call for call in usable}.values())


def raise_if_always(calls: list[NumpyCall]) -> None:
    """If a function has not returned in any of its calls, raise the error that was skipped."""
    returned = {call.wrapped for call in calls if call.has_returned}
    for call in calls:
        if call.wrapped not in returned:
            call.raise_first_error()


def noise_in(calls: list[NumpyCall], x: np.ndarray | None = None) -> float:
    """The largest `relative_noise` of those whose differences are taken."""
    with as_in_plain_python():
        return max((c.relative_noise(x) for c in checkable(calls) if c.differences), default=0.0)


def any_wrong_jac(calls: list[NumpyCall], x: np.ndarray | None = None) -> bool:
    with as_in_plain_python():
        return any([call.has_wrong_jac(x) for call in checkable(calls)])


def own_traceback(error: BaseException) -> str:
    """The user's part of the traceback, if a NumPy function raised the error."""
    frames = traceback.extract_tb(error.__traceback__)
    calls = [n for n, frame in enumerate(frames) if (frame.filename, frame.name) in _CALLERS]
    return "".join(traceback.format_list(frames[calls[-1] + 1 :])) if calls else ""
