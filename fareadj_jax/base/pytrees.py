"""A base for users' classes, whose instances can then pass through `jit`, `vmap` and `grad`."""

from typing import Any, Self

import jax

Static = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]


class Pytree:
    """Arrays, floats and containers among the attributes are data. Integers, text and functions are fixed."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(cls, Pytree._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Static]:
        attributes = {name: getattr(self, name) for name in (*vars(self), *getattr(self, "__slots__", ()))}
        fixed = {name: value for name, value in attributes.items() if self._is_fixed(name, value)}
        data = {name: value for name, value in attributes.items() if name not in fixed}
        return list(data.values()), (tuple(data), tuple(fixed.items()))

    def _is_fixed(self, name: str, value: object) -> bool:
        return isinstance(value, int | str) or (callable(value) and jax.tree_util.all_leaves([value]))

    @classmethod
    def _unflatten(cls, static: Static, data: Any) -> Self:
        # JAX rebuilds trees around placeholders, which a constructor's checks would refuse.
        rebuilt = object.__new__(cls)
        for name, value in (*zip(static[0], data, strict=True), *static[1]):
            object.__setattr__(rebuilt, name, value)
        return rebuilt
