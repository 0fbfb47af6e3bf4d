"""Replacing leaves in users' containers without disturbing them. JAX's maps sort a dict's keys."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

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
