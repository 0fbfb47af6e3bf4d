"""Users' points, which are pytrees of floats, and the flat vectors that the engine works on."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sbgd_jax._checks import is_concrete, numpy_unless_jax
from sbgd_jax._engine.explicit import gathered


def _is_number_list(node: Any) -> bool:
    def is_number(item: Any) -> bool:
        # Under jit, a Python number arrives as a weakly typed scalar.
        weak = getattr(item, "weak_type", False) and item.ndim == 0
        return isinstance(item, int | float | np.number) or weak or _is_number_list(item)

    return isinstance(node, list) and len(node) > 0 and all(map(is_number, node))


def as_floats(tree: Any, name: str) -> Any:
    """The tree with float arrays for leaves. A list of numbers is one array; integers convert."""

    def convert(path: Any, leaf: Any) -> jax.Array:
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, list):
            try:
                leaf = np.array(leaf) if is_concrete(leaf) else jnp.array(leaf)
            except ValueError as error:
                raise ValueError(f"{where} is a list with rows of unequal length.") from error
        elif isinstance(leaf, int | float | complex):
            leaf = np.asarray(leaf)
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            raise TypeError(
                f"{where} must be an array of floats, got {type(leaf).__name__}. Move what is not "
                "optimized into args; for an Equinox model, split it with eqx.partition."
            )
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            leaf = leaf.astype(float)
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"{where} has dtype {leaf.dtype}, and only real floats can be optimized. Move keys "
                "and flags into args, and split complex numbers into two real arrays."
            )
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)

    converted = jax.tree_util.tree_map_with_path(convert, tree, is_leaf=_is_number_list)
    if not jax.tree.leaves(converted):
        raise ValueError(f"{name} holds no numbers.")
    return converted


def leading_shape(tree: Any, axes: tuple[str, ...], name: str) -> tuple[int, ...]:
    """The sizes of the named leading axes, which all leaves must share."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    lead = shapes[0][: len(axes)]
    if len(lead) < len(axes) or any(shape[: len(axes)] != lead for shape in shapes):
        raise ValueError(
            f"Every leaf of {name} must have shape [{', '.join(axes)}, ...], got shapes {shapes}."
        )
    for axis, size in zip(axes, lead, strict=True):
        if size == 0:
            raise ValueError(f"{name} has no {axis}: its shapes are {shapes}.")
    return lead


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of one point."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, tree: Any, leading: int = 0) -> Self:
        """The layout of the points in a tree whose leaves have `leading` batch axes."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape[leading:] for leaf in leaves)
        layout = cls(structure, shapes, tuple(leaf.dtype for leaf in leaves))
        if layout.dim == 0:
            raise ValueError(f"A point has no coordinates: its leaves have shapes {shapes}.")
        return layout

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> Any:
        """The flat vector's: the widest leaf's, and at least float32."""
        return np.dtype(np.float64 if np.float64 in self.dtypes else np.float32)

    @property
    def is_vector(self) -> bool:
        """Whether a point is flat as it is."""
        return self.structure.num_nodes == 1 and len(self.shapes[0]) == 1

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        """The type of a flat point."""
        return jax.ShapeDtypeStruct((self.dim,), self.dtype)

    def flatten(self, tree: Any) -> jax.Array:
        """[..., d] from leaves [..., *shape]."""
        leaves = [
            gathered(leaf, slice(leaf.ndim - len(shape), None))
            for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True)
        ]
        columns = [
            leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)).astype(self.dtype)
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        if len(columns) == 1:
            return columns[0]
        return numpy_unless_jax(tree).concatenate(columns, axis=-1)

    def unflatten(self, flat: Any) -> Any:
        """The inverse of `flatten`."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape((*flat.shape[:-1], *shape)).astype(dtype))
            start = end
        return jax.tree.unflatten(self.structure, leaves)

    def spread_out(self, value: Any, name: str) -> Any:
        """A point, from a scalar or a pytree like x. A scalar can stand for any subtree."""
        value = as_floats(value, name)
        value = jax.device_get(value) if is_concrete(value) else value
        template = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        try:
            parts = jax.tree.leaves(jax.tree.broadcast(value, template))
            leaves = [
                numpy_unless_jax(part).broadcast_to(part, shape).astype(dtype)
                for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
            ]
        except ValueError as error:
            raise ValueError(
                f"{name} must be a scalar or a pytree like x, which has shapes "
                f"{jax.tree.unflatten(self.structure, self.shapes)}; "
                f"got shapes {jax.tree.map(jnp.shape, value)}."
            ) from error
        return jax.tree.unflatten(self.structure, leaves)
