"""Dataclasses that are pytrees, and may carry host-only notes that a trace never sees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static_field(**options: Any) -> Any:
    """Part of the tree's structure: a new value compiles again."""
    return dataclasses.field(metadata={"role": "static"}, **options)


def host_field() -> Any:
    """Dropped, and so None, once the object has passed through a JAX transformation."""
    return dataclasses.field(default=None, repr=False, metadata={"role": "host"})


@dataclass_transform(field_specifiers=(static_field,))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a dataclass and a pytree. Unflattening skips `__init__`, and so its checks."""
    cls = dataclasses.dataclass(eq=False)(cls)
    roles = {f.name: f.metadata.get("role") for f in dataclasses.fields(cls)}  # type: ignore[arg-type]
    leaves = [name for name, role in roles.items() if role is None]
    statics = [name for name, role in roles.items() if role == "static"]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, tuple(getattr(node, name) for name in statics)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(leaves + statics, (*children, *structure), strict=True))
        return node

    def set_once(node: T, name: str, value: Any) -> None:
        if name in vars(node) and not name.startswith("_"):
            raise dataclasses.FrozenInstanceError(
                f"{name} cannot be assigned, as plans depend on it; build a new {cls.__name__}"
            )
        vars(node)[name] = value

    cls.__setattr__ = set_once  # type: ignore[method-assign, assignment]
    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
