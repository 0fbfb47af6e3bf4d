"""Reading what a NumPy function and its `jac` return."""

import dataclasses
import math
from typing import Any, Self

import jax
import numpy as np
from chex import ArrayTree
from jax.tree_util import PyTreeDef

from sbgd_jax._arguments.masks import as_nan, mask_of
from sbgd_jax._arguments.points import Layout
from sbgd_jax._runtime.arrays import Array


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(
        np.isscalar(item) or getattr(item, "ndim", None) == 0 for item in node
    )


def _numbers(leaf: object, name: str) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind in "fiubc":
        return array
    if array.dtype == object and all(hasattr(item, "__float__") for item in array.flat):
        return array.astype(float)  # Such as fractions, or the numbers of mpmath and SymPy.
    raise TypeError(f"{name} must return real numbers, got {leaf!r}.")


@dataclasses.dataclass
class Outputs:
    """The form of what a function returns. Flat, the imaginary parts follow all the real ones."""

    name: str
    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    is_complex: np.ndarray  # For each number.
    left_out: np.ndarray | None = None  # The numbers whose mask is the data's. They count as 0.
    rounding: float = 0.0  # The precision of float32, once it has returned any.

    @classmethod
    def of(cls, example: ArrayTree, name: str, complex_too: bool) -> Self:
        """A list of numbers is one array."""
        leaves, structure = jax.tree.flatten(example, _is_list_of_numbers)
        parts = [[_numbers(part, name) for part in jax.tree.leaves(leaf)] for leaf in leaves]
        shapes = tuple((len(v),) if isinstance(v, list) else np.shape(v) for v in leaves)
        kinds = [complex_too and any(map(np.iscomplexobj, own)) for own in parts]
        sizes = np.array(list(map(math.prod, shapes)), int)
        return cls(name, structure, shapes, np.repeat(np.array(kinds, bool), sizes))

    @property
    def size(self) -> int:
        return len(self.is_complex) + int(np.count_nonzero(self.is_complex))

    @property
    def n_left_out(self) -> int:
        return 0 if self.left_out is None else int(self.left_out @ (1 + self.is_complex))

    def flat(self, output: ArrayTree) -> np.ndarray:
        """[size] in float64. Any other masked number is NaN."""
        count = len(self.is_complex)
        if isinstance(output, float) and count == 1 and not self.is_complex[0]:
            return np.array([output])
        if output is None and count:
            raise TypeError(f"{self.name} must return real numbers, got None.")
        parts = [_numbers(leaf, self.name).ravel() for leaf in jax.tree.leaves(output)]
        if any(part.dtype in (np.float32, np.complex64) for part in parts):
            self.rounding = float(np.finfo(np.float32).eps)
        value = np.concatenate([*parts, np.zeros(0)])
        if len(value) != count:
            wanted = "a scalar" if count == 1 else f"{count} numbers"
            raise ValueError(
                f"{self.name} must return {wanted} for one point, got {len(value)} numbers."
            )
        if (mask := mask_of(output)) is not None:
            value[mask] = np.nan
        if self.left_out is not None and (self.left_out > (mask is not None and mask)).any():
            raise ValueError(
                f"The mask of {self.name} changes with x, so two fits cannot be compared. Mask the "
                "data alone, and return NaN where the model has no value."
            )
        return self._real(value)

    def _real(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each number, to the flat form."""
        if self.left_out is not None:
            rows[self.left_out] = 0
        if np.iscomplexobj(rows) and not self.is_complex.any():
            raise TypeError(f"{self.name} must return real numbers, got complex ones.")
        if self.is_complex.any():
            rows = np.concatenate([rows.real, rows[self.is_complex].imag])
        return rows.astype(float, copy=False)

    def unflatten(self, flat: Array) -> ArrayTree:
        """The inverse of `flat`, in NumPy or traced, and in the precision of its argument."""
        leaves, start, imaginary = [], 0, len(self.is_complex)
        for shape in self.shapes:
            size = math.prod(shape)
            leaf = flat[start : start + size]
            if self.is_complex[start : start + size].any():
                kind = np.result_type(flat.dtype, np.complex64)
                leaf = leaf.astype(kind) + 1j * flat[imaginary : imaginary + size].astype(kind)
                imaginary += size
            leaves.append(leaf.reshape(shape))
            start += size
        return jax.tree.unflatten(self.structure, leaves)

    def jacobian(self, given: Any, x: Layout) -> np.ndarray:
        """[size, d], from rows or from columns. Where both fit, it is rows, as in SciPy."""
        count = len(self.is_complex)
        given = given.toarray() if hasattr(given, "toarray") else given
        for read in (self._as_array, self._as_pytree, self._as_columns, self._as_rows):
            matrix = read(given, x)
            if matrix is not None and matrix.shape == (count, x.dim):
                return self._real(matrix)
        wanted = (x.dim,) if count == 1 else (count, x.dim)
        got = jax.tree.map(np.shape, given, is_leaf=_is_list_of_numbers)
        raise ValueError(
            f"jac must return shape {wanted}, got {got}. Columns will do too, in a list or in a "
            "pytree like x."
        )

    def _as_array(self, given: Any, x: Layout) -> np.ndarray | None:
        """One array: flat, with x's axes last, or transposed."""
        is_row = isinstance(given, tuple | list) and _is_list_of_numbers(list(given))
        if not (is_row or jax.tree_util.all_leaves([given])):
            return None
        array, count = _slopes(given), len(self.is_complex)
        if array.size != count * x.dim:
            return None
        if array.ndim == 1 or 1 in (count, x.dim) or _ends_with(array, (x.dim,), x.shapes[0]):
            return array.reshape(count, x.dim)
        return array.reshape(x.dim, count).T if len(array) == x.dim else None

    def _as_pytree(self, given: Any, x: Layout) -> np.ndarray | None:
        """Like x, with the outputs' axes first in each leaf, as `jax.jacobian` has it."""
        count = len(self.is_complex)
        is_square = count == x.dim > 1 and isinstance(given, tuple | list) and x.is_sequence
        return None if is_square else _joined(given, x, count)

    def _as_columns(self, given: Any, x: Layout) -> np.ndarray | None:
        """A sequence with one entry for each coordinate, which is shaped as the output is."""
        count = len(self.is_complex)
        if not isinstance(given, tuple | list) or len(given) != x.dim or count == x.dim:
            return None
        if not all(_is_list_of_numbers(c) or jax.tree_util.all_leaves([c]) for c in given):
            return None
        columns = list(map(_slopes, given))
        fits = all(c.size == count and c.shape in ((count,), *self.shapes) for c in columns)
        return np.column_stack([column.ravel() for column in columns]) if fits else None

    def _as_rows(self, given: Any, x: Layout) -> np.ndarray | None:
        """Gradients, or blocks of them: in a sequence, or in a pytree like the output."""
        if (gradient := _joined(given, x, 1)) is not None:
            return gradient
        if isinstance(given, tuple | list) and _is_list_of_numbers(list(given)):
            given = np.array(given)
        if jax.tree_util.all_leaves([given]):
            array = _slopes(given)
            fits = x.dim == 1 or _ends_with(array, (x.dim,))
            return array.reshape(-1, x.dim) if fits else None
        try:
            is_sequence = isinstance(given, tuple | list)
            parts = given if is_sequence else self.structure.flatten_up_to(given)
        except ValueError:
            return None
        if not parts or parts[0] is given:
            return None
        blocks = [self._as_rows(part, x) for part in parts]
        return None if any(block is None for block in blocks) else np.vstack(blocks)  # type: ignore[arg-type]


def _slopes(leaf: Any) -> np.ndarray:
    """A new array of floats, from one that may be sparse or masked."""
    return _numbers(leaf.toarray() if hasattr(leaf, "toarray") else as_nan(leaf), "jac") * 1.0


def _ends_with(array: np.ndarray, *shapes: tuple[int, ...]) -> bool:
    return any(shape and array.shape[-len(shape) :] == shape for shape in shapes)


def _joined(given: Any, x: Layout, count: int) -> np.ndarray | None:
    """[count, d], if it is a pytree like x that has so many slopes for each coordinate."""
    leaves, structure = jax.tree.flatten(given, _is_list_of_numbers)
    if structure != x.structure:
        return None
    blocks = list(map(_slopes, leaves))
    for block, shape in zip(blocks, x.shapes, strict=True):
        size = math.prod(shape)
        if block.size != count * size or not (1 in (count, size) or _ends_with(block, shape)):
            return None
    return np.hstack([block.reshape(count, -1) for block in blocks])
