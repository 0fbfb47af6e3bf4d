"""`integrality`: which coordinates are whole numbers."""

from typing import Any

import jax
import numpy as np

from sbgd_jax._arguments.checks import require
from sbgd_jax._arguments.points import Layout
from sbgd_jax._local.geometry import integer_limit
from sbgd_jax._runtime.arrays import is_concrete, numpy_unless_jax


def _as_numbers(flags: Any) -> Any:
    def number(flag: Any) -> Any:
        array = np.asarray(flag)
        if array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
            raise ValueError(f"integrality must hold True or False, got {flag!r}.")
        return array.astype(float) if array.ndim else float(array)

    return jax.tree.map(number, flags)


def _by_name(flags: Any, x: Any) -> Any:
    """A name that a dict leaves out is real."""
    if not (isinstance(flags, dict) and isinstance(x, dict)):
        return flags
    if unknown := flags.keys() - x.keys():
        raise ValueError(f"integrality has the name {unknown.pop()!r}, and x has only {list(x)}.")
    return type(x)({name: _by_name(flags.get(name, 0.0), x[name]) for name in x})


def checked_integers(integrality: Any, layout: Layout) -> np.ndarray | None:
    """A flat mask, or None if there are no integers."""
    if integrality is None:
        return None
    if not is_concrete(integrality):
        raise TypeError("integrality shapes the program, so it cannot be traced.")
    with jax.ensure_compile_time_eval():
        flags = layout.spread_out(
            _by_name(_as_numbers(integrality), layout.numbered), "integrality"
        )
    mask = np.asarray(layout.flatten(flags)) > 0
    return mask if mask.any() else None


def _rounded(point: Any, layout: Layout, integers: np.ndarray, how: str) -> Any:
    flat = layout.flatten(jax.device_get(point) if is_concrete(point) else point)
    xp = numpy_unless_jax(flat)
    # Adding 0 turns -0.0 into 0.0.
    return layout.unflatten(xp.where(integers, getattr(xp, how)(flat) + 0, flat))


def on_integers(x0: Any, bounds: Any, layout: Layout, integers: np.ndarray) -> tuple[Any, Any]:
    """The guess with its integers rounded, and bounds whose integers are rounded inwards."""
    if bounds is None:
        bounds = [layout.unflatten(np.full(layout.dim, end)) for end in (-np.inf, np.inf)]
    lower = _rounded(bounds[0], layout, integers, "ceil")
    upper = _rounded(bounds[1], layout, integers, "floor")
    message = "An integer has no whole number within its bounds, {2:g} to {3:g}."
    require(lambda low, high, *_: low <= high, message, lower, upper, *bounds)
    x0, most = _rounded(x0, layout, integers, "round"), integer_limit(layout.dtype)
    message = f"x0 has the integer {{:.0f}}, where {layout.dtype} cannot tell it from the next."
    require(lambda x: ~(integers & (abs(x) >= most)), message, layout.flatten(x0))
    return x0, (lower, upper)
