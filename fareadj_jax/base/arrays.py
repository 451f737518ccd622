"""Array types, and `jit` with a signature that type checkers can read."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray
from typing_extensions import TypeAliasType

from fareadj_jax.runtime.jax_compat import is_traced as is_traced

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
# A signature shows this by name, where a plain alias would spell out five lines of NumPy's protocols.
Numbers = TypeAliasType("Numbers", Array | ArrayLike)

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def compiled(*static: str) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """`jax.jit` with the named static arguments, keeping the signature for type checkers."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        return cast(Callable[Arguments, Returned], jax.jit(function, static_argnames=static))

    return decorate
