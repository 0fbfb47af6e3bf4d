"""A NumPy function that JAX can trace, and that learns its bounds from the entry point."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._checks import as_constant, is_concrete, numpy_unless_jax
from sbgd_jax._inputs import differences
from sbgd_jax._inputs.numpy_call import Callback, NumpyCall, as_doubles, to_host, values
from sbgd_jax._inputs.points import Layout, as_floats
from sbgd_jax._inputs.site import CALLED, SITE, Hints
from sbgd_jax._local.box import clip


def _scales(layout: Layout, hints: Hints) -> Any:
    """[4, d]: the bounds, each coordinate's unit, and the first guess."""
    hints = jax.tree.map(as_constant, hints)
    xp, ones = numpy_unless_jax(hints), np.ones(layout.dim, layout.dtype)
    open_box = -np.inf * ones, np.inf * ones
    lower, upper = open_box if hints.bounds is None else map(layout.flatten, hints.bounds)
    unit = upper / 2 - lower / 2 if hints.spread is None else layout.flatten(hints.spread)
    unit = xp.where((unit > 0) & (unit < np.inf), unit, ones)
    return xp.stack(
        [lower, upper, unit, 0 * ones if hints.x0 is None else layout.flatten(hints.x0)]
    )


def _stand_in(leaf: Any) -> Any:
    return to_host(leaf) if is_concrete(leaf) else np.ones(leaf.shape, leaf.dtype)


class NumpyFunction:
    """The result of `from_numpy`."""

    def __init__(self, fun: Callable[..., Any], jac: Any) -> None:
        functools.update_wrapper(self, fun, updated=())
        self.fun, self.jac, self.lock = fun, jac, threading.RLock()

    def __reduce__(self) -> Any:
        return type(self), (self.fun, self.jac)

    def _output(self, layout: Layout, hints: Hints, args: Any, keywords: Any) -> Any:
        """What it returns at the first guess, or else at a point that is made up."""
        known = hints.x0 is not None and is_concrete(hints.x0)
        x: Any = layout.flatten(jax.device_get(hints.x0)) if known else np.ones(layout.dim)
        if hints.bounds is not None and is_concrete(hints.bounds):
            x = clip(tuple(map(layout.flatten, jax.device_get(hints.bounds))), x)
        real = known and is_concrete((args, keywords))
        args, keywords = jax.tree.map(_stand_in, (args, keywords))
        try:
            with jax.core.eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
                output = self.fun(as_doubles(layout).unflatten(x), *args, **keywords)
        except Exception:
            if real:
                raise
            return 0.0  # The point may be to blame. If not, the error comes again.
        return output[0] if self.jac is True else output

    def __call__(self, x: Any, *args: Any, **keywords: Any) -> Any:
        site, outputs = SITE.get(), {}
        if site is None or site.x is not x:
            # Some other point, to which the entry point's bounds need not apply.
            site, x = None, as_floats(x, "x")
            hints = Hints(x if is_concrete(x) else None)
        else:
            hints, outputs = site.hints, site.outputs
            args, keywords = jax.tree.map(lambda v: site.originals.get(id(v), v), (args, keywords))
        layout, direct = Layout.of(x), site is not None and site.fun is self
        has_aux = site is not None and direct and site.has_aux
        if site is not None and direct and site.scalar and not has_aux:
            example: Any = 0.0
        elif direct and self in outputs:
            example = outputs[self]
        else:
            example = outputs[self] = self._output(layout, hints, args, keywords)
        output = _layout_of(example, layout.dtype)
        size = _layout_of(example[0], layout.dtype).dim if has_aux else output.dim

        rest = _scales(layout, hints), args, keywords
        call = NumpyCall(self, layout, output, rest, size)
        if (called := CALLED.get()) is not None:
            called.append(call)
        operands = [layout.flatten(x), *(v for v in jax.tree.leaves(rest) if not is_concrete(v))]
        callback = Callback(
            tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in operands),
            output.dim,
            differences.VALUES_EACH * layout.dim if self.jac is None else 0,
            None if site is not None and called is not None else call,
        )
        return output.unflatten(
            values(callback, jnp.asarray(np.array([call.number], np.int32)), *operands)
        )


def _layout_of(output: Any, dtype: Any) -> Layout:
    """A list of numbers is one array."""
    if output is None:
        raise TypeError("fun must return real numbers, got None.")

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(np.ndim(item) == 0 for item in node)

    leaves, structure = jax.tree.flatten(output, is_numbers)
    shapes = tuple(np.shape(leaf) for leaf in leaves)
    if not sum(map(math.prod, shapes)):
        raise ValueError(f"fun returns no numbers: its result has shapes {shapes}.")
    return Layout(structure, shapes, (dtype,) * len(leaves))
