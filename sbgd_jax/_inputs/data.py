"""What JAX would silently lose of the data in a function's `args`: digits, and masks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from sbgd_jax._arguments.points import Layout, Template, replaced
from sbgd_jax._inputs.entry import current_entry
from sbgd_jax._inputs.site import Hints, with_stand_ins
from sbgd_jax._runtime.jax_internals import eval_context

_BLUR = 1e-4  # Rounding may move data by this share of their range.
_NO_RANGE = 1e-13  # Of their size. Data that span less are a constant with rounding errors.
_MASK_EXAMPLES = 3
MASKED = (
    "args holds a masked array, and JAX has no masks. Leave the masked points out of the data, or "
    "write the function in NumPy and pass it through sbgd.from_numpy."
)


def _loss(array: np.ndarray) -> str | None:
    """What happens to an array when JAX narrows it to 32 bits."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind not in "iuf" or narrow == array.dtype or not array.size:
        return None
    if array.dtype.kind != "f":
        limits = np.iinfo(narrow)
        wraps = array.min() < limits.min or array.max() > limits.max
        return f"values up to {abs(array).max()}, which wrap round in {narrow}" if wraps else None
    # A table's columns have units of their own.
    array, single = np.atleast_1d(array), np.finfo(np.float32)
    over = {"axis": int(np.argmax(array.shape)), "where": np.isfinite(array)}
    low, high = np.min(array, initial=np.inf, **over), np.max(array, initial=-np.inf, **over)  # type: ignore[call-overload]
    size, width = np.where(low <= high, np.maximum(-low, high), 0), high - low
    if size.max() > single.max or 0 < size.max() < single.tiny:
        return f"values of size {size.max():.3g}, which are beyond the range of {narrow}"
    at_risk = (width > _NO_RANGE * size) & (single.eps * size > _BLUR * width)
    if not at_risk.any():
        return None
    error = np.max(abs(array.astype(narrow) - array), initial=0, **over)  # type: ignore[call-overload]
    lost = np.ravel(at_risk & (error > _BLUR * width))
    size, width = np.ravel(size)[lost.argmax()], np.ravel(width)[lost.argmax()]
    blurred = f"values near {size:.6g} that span only {width:.3g}, which {narrow} blurs"
    return blurred if lost.any() else None


def warn_if_narrowed(args: Any) -> None:
    """If data of 64 bits wrap, overflow or lose their differences, since x64 is off."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return

    def is_wide(node: Any) -> bool:
        if isinstance(node, list):
            return bool(node) and all(isinstance(item, float | np.number) for item in node)
        return isinstance(node, np.ndarray | np.generic | float)

    for data in Template(args, is_wide).taken:
        with np.errstate(all="ignore"):
            loss = _loss(np.asarray(data))
        if loss:
            current_entry().warn(
                "narrowed",
                f"args holds {loss}. JAX computes in 32 bits while x64 is off. Centre and scale "
                "the data in NumPy first, or call jax.config.update('jax_enable_x64', True).",
            )


def _zero_where(has_aux: bool, fun: Callable[..., Any], masks: Any, x: Any, *args: Any) -> Any:
    output = fun(x, *args)
    kept = jax.tree.map(lambda m, r: jnp.where(m, 0, r), masks, output[0] if has_aux else output)
    return (kept, output[1]) if has_aux else kept


def without_masked(
    fun: Any, args: tuple[Any, ...], has_aux: bool, layout: Layout, hints: Hints
) -> tuple[Any, tuple[Any, ...], int]:
    """Residuals that are 0 where they read masked data, plain args, and the count of those zeros.

    Such a residual is one that turns NaN when the masked data do. The others may not change at all.
    """
    if not Template(args, np.ma.is_masked).taken:
        return fun, args, 0

    def filled(value: Callable[[Any], Any]) -> Any:
        return replaced(args, np.ma.is_masked, lambda data: np.where(data.mask, value(data), data))

    # The search uses the first. A value that the data do have keeps the derivatives finite.
    fillings = [filled(f) for f in (np.ma.min, lambda data: data.max() + 1, lambda _: np.nan)]
    try:
        with eval_context():
            points = [
                layout.unflatten(jnp.asarray(x)) for x in hints.examples(layout, _MASK_EXAMPLES)
            ]
            outputs = [[fun(x, *with_stand_ins(own)) for x in points] for own in fillings]
            outputs = [[o[0] if has_aux else o for o in row] for row in outputs]
            stacks = [jax.tree.map(lambda *leaves: np.stack(leaves), *row) for row in outputs]
    except Exception as error:
        raise ValueError(MASKED) from error

    def mask(usual: np.ndarray, other: np.ndarray, poisoned: np.ndarray) -> np.ndarray:
        reads = (np.isnan(poisoned) & ~np.isnan(usual)).any(0)
        same = ((usual == other) & (usual == poisoned)) | np.isnan(usual)
        if not (reads | same.all(0)).all():
            raise ValueError(MASKED)
        return reads

    masks = jax.tree.map(mask, *stacks)
    if all(map(np.all, jax.tree.leaves(masks))):
        raise ValueError(f"Every residual reads masked data. {MASKED}")
    counts = jax.tree.map(lambda m, r: m.sum() * (1 + np.iscomplexobj(r)), masks, stacks[0])
    return (
        Partial(partial(_zero_where, has_aux), fun, masks),
        fillings[0],
        int(sum(jax.tree.leaves(counts))),
    )
