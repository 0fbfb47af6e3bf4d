"""The result of `from_numpy`."""

import functools
import threading
from collections.abc import Callable
from typing import Any

from sbgd_jax._arguments.points import Layout, as_floats, replaced
from sbgd_jax._inputs.entry import current_entry
from sbgd_jax._inputs.numpy_call import NumpyCall, Role
from sbgd_jax._inputs.numpy_callback import traced
from sbgd_jax._inputs.site import SITE, Hints
from sbgd_jax._runtime.arrays import is_concrete


class NumpyFunction:
    """An entry point makes a `NumpyCall` of it. JAX code can call it too."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, on_error: str = "raise", workers: Any = None
    ) -> None:
        functools.update_wrapper(self, fun, updated=())
        self.fun, self.jac, self.on_error, self.workers = fun, jac, on_error, workers
        self.lock = threading.RLock()

    def __reduce__(self) -> Any:
        return type(self), (self.fun, self.jac, self.on_error, self.workers)

    def with_jac(self, jac: Any) -> "NumpyFunction":
        return NumpyFunction(self.fun, jac, self.on_error, self.workers)

    def __call__(self, x: Any, *args: Any, **keywords: Any) -> Any:
        site, arguments = SITE.get(), (args, keywords)
        if site is not None and site.x is x:
            name, hints, originals = site.name, site.hints, site.originals
            arguments = replaced(
                arguments, lambda v: id(v) in originals, lambda v: originals[id(v)]
            )
        else:  # Some other point, to which the entry point's bounds need not apply.
            if site is not None and site.hints.integers is not None:
                current_entry().warn(
                    "computed point",
                    f"{site.name} gives a NumPy function a point that it has computed, so the "
                    "differences of that function will move integers too. Pass it x itself.",
                )
            site, x = None, as_floats(x, "x")
            name, hints = "fun", Hints(x if is_concrete(x) else None)
        layout = Layout.of(x)
        call = NumpyCall(self, layout, hints, arguments, name, Role.ANYTHING, gets_x=bool(site))
        return traced(call, layout.flatten(x), call.tracers)[0]
