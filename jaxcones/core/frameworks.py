"""What a set needs to live in a module of Equinox or Flax. Neither library is imported here."""

import dataclasses
import functools
import sys
from typing import Any

import jax
import numpy as np


class Number(float):
    """The leaf of a parameter that was given as a Python number, which Equinox does not train.

    It has the attributes of an array with no axes. Pickles name this class by its module.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(np.array(self), name)

    def __getitem__(self, index: Any) -> Any:
        return np.array(self)[index]

    __iter__ = None


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A field that takes any numbers and reads as an array, even if it holds a `Number`.

    As an annotation it tells a type checker just that. On the class, it reads as the field.
    """

    name: str
    field: dataclasses.Field

    def __get__(self, node: Any, owner: type | None = None) -> jax.Array:
        return _as_array(self.field if node is None else vars(node).get(self.name, self.field))

    def __set__(self, node: Any, value: Any) -> None:
        vars(node)[self.name] = value


def fingerprint(node: Any) -> tuple[Any, ...]:
    """The structure and values of a pytree in hashable form, for the cache of linen's `jit`."""
    leaves, structure = jax.tree.flatten(node)
    return structure, *(f"{a.dtype}{a.shape}{a.tobytes().hex()}" for a in map(np.asarray, leaves))


def register_with_flax(cls: type) -> None:
    """Lets `flax.serialization` store instances of a pytree class, if the program has loaded it."""
    if "flax.serialization" in sys.modules:
        _register(cls)


@functools.cache
def _register(cls: type) -> None:
    flax = sys.modules["flax.serialization"]

    def children(node: Any) -> tuple[dict[str, Any], Any]:
        pairs, structure = jax.tree.flatten_with_path(node, lambda child: child is not node)
        return {path[0].name: child for path, child in pairs}, structure

    def store(node: Any) -> dict[str, Any]:
        return flax.to_state_dict({k: _as_array(v) for k, v in children(node)[0].items()})

    def restore(node: Any, state: dict[str, Any]) -> Any:
        old, structure = children(node)
        new = flax.from_state_dict(old, state)
        for name, value in new.items():
            if type(old[name]) is Number and isinstance(value, np.ndarray) and not value.ndim:
                new[name] = Number(value)
        return structure.unflatten(new.values())

    if not flax.is_serializable(cls):  # A user's own registration stands.
        flax.register_serialization_state(cls, store, restore)


def _as_array(value: Any) -> Any:
    return np.array(value) if isinstance(value, float | int) else value
