"""Masked arrays. A masked number is missing, and a residual that reads one is left out of the fit.

`as_nan` turns what is missing into NaN, and what happens next depends on who reads the data.

- `curve_fit` knows its data point by point, and drops the points that have such a NaN.
- A NumPy function passes the masks on to its residuals, which `masked_throughout` finds.
- JAX has no masks. `without_masked` finds the residuals that turn NaN when the missing data do.

In the last two cases a residual that is left out counts as 0, and not as a degree of freedom.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.tree_util import Partial

from sbgd_jax._arguments.domain import Domain
from sbgd_jax._arguments.functions import Function
from sbgd_jax._arguments.points import Template, replaced, with_stand_ins
from sbgd_jax._runtime.arrays import Array
from sbgd_jax._runtime.jax_internals import eval_context

EXAMPLES = 3  # The count of points at which a function is tried, to find what it leaves out.
MASKED = (
    "args holds a masked array, and JAX has no masks. Leave the masked points out of the data, or "
    "write the function in NumPy and pass it through sbgd.from_numpy."
)


def as_nan(array: Array) -> np.ndarray:
    """An array without a mask, with NaN for what was masked."""
    return np.where(array.mask, np.nan, array) if np.ma.isMaskedArray(array) else array


def mask_of(tree: ArrayTree) -> np.ndarray | None:
    """Which of its numbers are masked, in one vector. If no array in it can have a mask, None."""
    leaves = jax.tree.leaves(tree)
    if not any(map(np.ma.isMaskedArray, leaves)):
        return None
    return np.concatenate([np.ma.getmaskarray(leaf).ravel() for leaf in leaves])


def marks_of(values: Any) -> Any:
    """An array or a list of rows like these, with NaN for what is masked and 0 for the rest."""
    if isinstance(values, list | tuple):
        return [marks_of(part) for part in values]
    return as_nan(np.ma.array(np.zeros(np.shape(values)), mask=np.ma.getmask(values)))


def masked_throughout(outputs: list[ArrayTree], name: str) -> np.ndarray | None:
    """The residuals that a NumPy function has masked at each of some points.

    One point would not do, since NumPy also masks where a model has no value.
    """
    masks = [mask for output in outputs if (mask := mask_of(output)) is not None]
    if len(masks) < len(outputs) or len({mask.shape for mask in masks}) > 1:
        return None
    if (left_out := np.all(masks, axis=0)).all():
        raise ValueError(f"All that {name} returns is masked. Check the data and x0.")
    return left_out


def without_masked(residuals: Function, domain: Domain) -> tuple[Function, int]:
    """Residuals in JAX that are 0 where they read masked data, and the count of those zeros.

    The other residuals may not change at all with what is put in the place of the masked data.
    """
    fun, args, has_aux = residuals.fun, residuals.args, residuals.has_aux
    if not Template(args, np.ma.is_masked).taken:
        return residuals, 0

    def filled(value: Callable[[Array], Array]) -> tuple[Any, ...]:
        return replaced(args, np.ma.is_masked, lambda data: np.where(data.mask, value(data), data))

    # The search uses the first. A value that the data do have keeps the derivatives finite.
    fillings = [filled(np.ma.min), filled(lambda data: data.max() + 1), filled(as_nan)]
    try:
        with eval_context():
            points = [domain.layout.unflatten(jnp.asarray(x)) for x in domain.examples(EXAMPLES)]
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
    zeroed = Partial(partial(_zero_where, has_aux), fun, masks)
    return residuals._replace(fun=zeroed, args=fillings[0]), int(sum(jax.tree.leaves(counts)))


def _zero_where(
    has_aux: bool, fun: Callable[..., Any], masks: ArrayTree, x: ArrayTree, *args: Any
) -> Any:
    output = fun(x, *args)
    kept = jax.tree.map(lambda m, r: jnp.where(m, 0, r), masks, output[0] if has_aux else output)
    return (kept, output[1]) if has_aux else kept
