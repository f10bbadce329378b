"""Dataclasses that are pytrees, and may carry host-only notes that a trace never sees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static_field(**options: Any) -> Any:
    """Part of the tree's structure: a new value compiles again."""
    return dataclasses.field(metadata={"role": "static"}, **options)


def host_field() -> Any:
    """Dropped, and so None, once the object has passed through a JAX transformation."""
    return dataclasses.field(default=None, repr=False, metadata={"role": "host"})


def _with_bases(array: Any) -> list[np.ndarray]:
    return [array, *_with_bases(array.base)] if isinstance(array, np.ndarray) else []


def lock(*values: Any) -> None:
    """Makes the NumPy arrays among `values` read-only. Nobody else may own their memory."""
    for value in values:
        for array in _with_bases(value):
            array.flags.writeable = False


def _locked(value: Any) -> Any:
    """`value`, or a read-only copy if it is an array that someone could write to."""
    if any(array.flags.writeable for array in _with_bases(value)):
        value = value.copy(order="K")
        lock(value)
    return value


def unchanging(cls: type[T], locks_arrays: bool = True) -> type[T]:
    """Public attributes are set once, and arrays are read-only, in copies and pickles too."""

    def require_private(name: str) -> None:
        if not name.startswith("_"):
            raise dataclasses.FrozenInstanceError(
                f"{name} cannot be assigned, as plans depend on it; build a new {cls.__name__}"
            )

    def set_once(node: T, name: str, value: Any) -> None:
        if name in vars(node):
            require_private(name)
        vars(node)[name] = _locked(value) if locks_arrays else value

    def delete(node: T, name: str) -> None:
        require_private(name)
        object.__delattr__(node, name)

    def restore(node: T, state: dict[str, Any]) -> None:
        vars(node).update(state)
        if locks_arrays:
            lock(*state.values())

    for name, method in (("setattr", set_once), ("delattr", delete), ("setstate", restore)):
        setattr(cls, f"__{name}__", method)
    return cls


@dataclass_transform(field_specifiers=(static_field,))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a dataclass and a pytree. Unflattening skips `__init__`, and so its checks."""
    cls = dataclasses.dataclass(eq=False)(cls)
    roles = {f.name: f.metadata.get("role") for f in dataclasses.fields(cls)}  # type: ignore[arg-type]
    leaves = [name for name, role in roles.items() if role is None]
    statics = [name for name, role in roles.items() if role == "static"]
    has_notes = "host" in roles.values()  # which an edit in place would outdate

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, tuple(getattr(node, name) for name in statics)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        children = map(_locked, children) if has_notes else children
        vars(node).update(zip(leaves + statics, (*children, *structure), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return unchanging(cls, has_notes)
