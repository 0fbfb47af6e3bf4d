"""Users' points, which are pytrees of floats, and the flat vectors that the solvers work on."""

import contextlib
import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.tree_util import PyTreeDef

from sbgd_jax._runtime.arrays import Array, is_concrete, is_traced, numpy_unless_jax
from sbgd_jax._runtime.devices import gathered

_USUAL_LEAVES = (int, float, str, np.ndarray, np.generic, jax.Array)


def _opened(node: Any) -> tuple[list[Any], Callable[[list[Any]], Any]] | None:
    """A container's children and the way to make one like it, or None for a leaf."""
    if isinstance(node, _USUAL_LEAVES):
        return None
    if type(node) in (list, tuple):
        return list(node), type(node)
    if type(node) in (dict, defaultdict):
        keys, first = list(node), [node.default_factory] if type(node) is defaultdict else []
        return list(node.values()), lambda new: type(node)(*first, zip(keys, new, strict=True))
    children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    is_leaf = bool(children) and children[0] is node
    return None if is_leaf else (children, lambda new: jax.tree.unflatten(structure, new))


class Template:
    """A pytree with some leaves `taken` out. Its dicts may have any keys, and keep their order.

    A container from which nothing is taken stays the same object, unless all are to be `fresh`.
    """

    def __init__(self, tree: Any, takes: Callable[[Any], bool], fresh: bool = False) -> None:
        self.taken: list[Any] = []

        def builder(node: Any) -> Callable[[Iterator[Any]], Any]:
            if takes(node):
                self.taken.append(node)
                return next
            count, (children, like) = len(self.taken), _opened(node) or ([], None)
            builders = list(map(builder, children))
            if like is None or not (fresh or len(self.taken) > count):
                return lambda _: node
            return lambda rest: like([build(rest) for build in builders])

        self._build = builder(tree)

    def filled(self, leaves: Iterable[Any]) -> Any:
        return self._build(iter(leaves))


def replaced(tree: Any, takes: Callable[[Any], bool], change: Callable[[Any], Any]) -> Any:
    template = Template(tree, takes)
    return template.filled(map(change, template.taken))


def in_order_of(given: Any, tree: Any) -> Any:
    """A tree that JAX has sorted, with its dicts in the order that they have in the given one."""
    if type(tree) is not type(given) or (opened := _opened(tree)) is None:
        return tree
    if type(tree) is dict:
        return {key: in_order_of(given[key], tree[key]) for key in given}
    theirs = _opened(given)
    assert theirs is not None
    return opened[1](list(map(in_order_of, theirs[0], opened[0])))


def _is_number_list(node: object) -> bool:
    def is_number(item: Any) -> bool:
        # Under jit, a Python number arrives as a weakly typed scalar.
        weak = getattr(item, "weak_type", False) and item.ndim == 0
        return isinstance(item, int | float | np.number) or weak or _is_number_list(item)

    return isinstance(node, list) and len(node) > 0 and all(map(is_number, node))


def _converts(leaf: object) -> bool:
    """Whether it is an array of another library or a subclass of NumPy's, as a pandas Series is."""
    return hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | Mapping)


def as_floats(tree: Any, name: str) -> Any:
    """The tree with float arrays for leaves. A list of numbers is one array; integers convert."""

    def convert(path: jax.tree_util.KeyPath, leaf: Any) -> jax.Array:
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, list):
            try:
                leaf = np.array(leaf) if is_concrete(leaf) else jnp.array(leaf)
            except ValueError as error:
                raise ValueError(f"{where} is a list with rows of unequal length.") from error
        elif hasattr(leaf, "valuesdict"):
            raise TypeError(f"{where} is lmfit's Parameters: pass its .valuesdict(), with bounds.")
        elif np.ma.is_masked(leaf):
            raise ValueError(f"{where} has masked entries, and needs a number for each.")
        elif isinstance(leaf, int | float | complex | range) or _converts(leaf):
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


def leading_shape(tree: ArrayTree, axes: tuple[str, ...], name: str) -> tuple[int, ...]:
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


def named_entries(tree: ArrayTree, stem: str) -> list[tuple[str, Any]]:
    """Each number of a pytree, with its name."""
    entries = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = "".join(f".{step.key}" if hasattr(step, "key") else str(step) for step in path)
        name = name[1:] if name.startswith(".") else stem + name
        for index, value in np.ndenumerate(np.asarray(leaf)):
            entries.append((name + (str(list(index)) if index else ""), value))
    return entries


def _is_int(leaf: object) -> bool:
    return isinstance(leaf, int)


def _arranged_as(x: Any, value: Any) -> Any:
    """A tuple, list or array of numbers, as the kind of row that x has in that place."""
    if type(x) is dict and type(value) is dict and value.keys() == x.keys():
        return {key: _arranged_as(x[key], value[key]) for key in value}
    if isinstance(x, jax.ShapeDtypeStruct):
        return _stacked(value) if isinstance(value, tuple | list) else value
    is_row = isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1
    if not (isinstance(x, tuple | list) and is_row and len(value) == len(x)):
        return value
    if all(getattr(item, "shape", None) == () for item in x):
        return getattr(x, "_make", type(x))([_stacked(item) for item in value])
    # Beside a tuple of arrays, a list of numbers is meant for each of them.
    return tuple(map(_arranged_as, x, value)) if type(x) is type(value) is tuple else value


def _stacked(rows: Any) -> Any:
    """One array if they make one. Otherwise the error comes later, with its name."""
    try:
        return np.array(rows, float) if is_concrete(rows) else jnp.array(rows)
    except (TypeError, ValueError):
        return rows


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of one point."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    # The leaves' numbers in the user's own containers, if JAX's order is another.
    order: Any = dataclasses.field(default=None, compare=False)

    @classmethod
    def of(cls, tree: Any, leading: int = 0, given: Any = None) -> Self:
        """The layout of the points in a tree whose leaves have `leading` batch axes.

        `given` is that tree as the user wrote it.
        """
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape[leading:] for leaf in leaves)
        layout = cls(structure, shapes, tuple(leaf.dtype for leaf in leaves))
        if layout.dim == 0:
            raise ValueError(f"A point has no coordinates: its leaves have shapes {shapes}.")
        order = in_order_of(given, layout.numbered)
        is_sorted = Template(order, _is_int).taken == list(range(len(leaves)))
        return layout if is_sorted else dataclasses.replace(layout, order=order)

    @property
    def numbered(self) -> Any:
        """A pytree like x, with the number of each leaf."""
        return jax.tree.unflatten(self.structure, range(len(self.shapes)))

    def as_written(self, x: Any) -> Any:
        """A point with its dicts in the user's `order`."""
        return replaced(self.order, _is_int, jax.tree.leaves(x).__getitem__)

    @property
    def names(self) -> list[str]:
        """Those of the coordinates, as a user would write them."""
        return [name for name, _ in named_entries(self.unflatten(np.zeros(self.dim)), "x")]

    @property
    def in_doubles(self) -> Self:
        return dataclasses.replace(self, dtypes=(np.dtype(float),) * len(self.dtypes))

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """That of a flat point, which is the widest leaf's, and at least float32."""
        return np.dtype(np.float64 if np.float64 in self.dtypes else np.float32)

    @property
    def is_vector(self) -> bool:
        """Whether a point is flat as it is."""
        return self.structure.num_nodes == 1 and len(self.shapes[0]) == 1

    @property
    def is_sequence(self) -> bool:
        """Whether a point is one array, or a tuple or list of numbers, as SciPy has it."""
        numbered = self.numbered
        if isinstance(numbered, tuple | list):
            return all(map(_is_int, numbered)) and not any(self.shapes)
        return _is_int(numbered)

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        """The type of a flat point."""
        return jax.ShapeDtypeStruct((self.dim,), self.dtype)

    def flatten(self, tree: ArrayTree) -> jax.Array:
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

    def unflatten(self, flat: Array) -> Any:
        """The inverse of `flatten`."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape((*flat.shape[:-1], *shape)).astype(dtype))
            start = end
        return jax.tree.unflatten(self.structure, leaves)

    def spread_out(self, value: Any, name: str) -> Any:
        """A point, from a scalar or a pytree like x. A scalar can stand for any subtree."""
        types = map(jax.ShapeDtypeStruct, self.shapes, self.dtypes)
        value = as_floats(_arranged_as(jax.tree.unflatten(self.structure, types), value), name)
        value = jax.device_get(value) if is_concrete(value) else value
        try:
            parts = jax.tree.leaves(jax.tree.broadcast(value, self.numbered))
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

    def one_or_each(self, value: Any, count: int, name: str) -> Array:
        """Flat points: [1, d] from what `spread_out` takes, or [count, d] from a row for each."""
        try:
            return self.flatten(self.spread_out(value, name))[None]
        except ValueError as error:
            rows = dataclasses.replace(self, shapes=tuple((count, *shape) for shape in self.shapes))
            with contextlib.suppress(ValueError):
                return self.flatten(rows.spread_out(value, name))
            wanted = f"{name} must be one point, or have a row for each of the {count} trials."
            raise ValueError(f"{wanted} As one point, {error}") from None


def with_stand_ins(tree: ArrayTree) -> Any:
    """The tree with ones in place of its tracers, so that a function can really be called on it."""
    return replaced(tree, is_traced, lambda leaf: np.ones(leaf.shape, leaf.dtype))
