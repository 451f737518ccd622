"""The boundary at which the public array functions cast and check their arguments."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fareadj_jax.base.arrays import Numbers, is_traced
from fareadj_jax.base.errors import InputError, InputProblem


def checked(name: str, numbers: Numbers, *, signed: bool = False) -> Array:
    """Cast to floats and, when the values are known, refuse those that no model has.

    A `signed` argument holds adjusted fares, which may be negative or minus infinity.
    """
    array = jnp.asarray(numbers)
    if jnp.iscomplexobj(array):
        raise InputError(InputProblem(f"{name} is complex", "Pass real numbers"))
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(float)
    if not is_traced(array):
        values = np.asarray(array)
        good = (values < np.inf) if signed else (values < np.inf) & (values >= 0)
        if not good.all():
            index = tuple(int(i) for i in np.argwhere(~good)[0])
            place = f"{name}{list(index) if index else ''}"
            remedy = "Pass finite numbers" if signed else "Pass finite numbers that are not negative"
            raise InputError(InputProblem(f"{place} is {values[index]}", remedy))
    return array


def aligned(**arrays: Array) -> list[Array]:
    """Broadcast arrays whose last axis is the class, and give them one float type."""
    try:
        shape = jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shape = ()
    if not shape or not shape[-1]:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            InputProblem(
                f"the shapes do not fit: {shapes}", "Give one entry for each class, in the last axis"
            )
        )
    dtype = jnp.result_type(*arrays.values())
    return [jnp.broadcast_to(array.astype(dtype), shape) for array in arrays.values()]


def require_axes(remedy: str, **arrays: tuple[Array, str]) -> None:
    """Refuse arrays that lack the axes named for them. Axes of one name must have one length."""
    import chex  # it takes a tenth of a second to import, and the commands do without

    lengths: dict[str, int] = {}
    try:
        for array, axes in arrays.values():
            chex.assert_rank(array, len(axes.split()))
            lengths = dict(zip(axes.split(), array.shape, strict=True)) | lengths
            chex.assert_shape(array, [lengths[axis] for axis in axes.split()])
    except AssertionError:
        shapes = ", ".join(f"{name} {array.shape}" for name, (array, _) in arrays.items())
        raise InputError(InputProblem(f"the shapes do not fit: {shapes}", remedy)) from None


def whole(name: str, number: object, lowest: int, highest: int) -> int:
    """Check a count that fixes an array's shape or a loop's length."""
    if not isinstance(number, int | np.integer) or not lowest <= number <= highest:
        shown = "a traced value" if is_traced(number) else repr(number)
        raise InputError(
            InputProblem(f"{name} is {shown}", f"Pass a plain integer from {lowest} to {highest:,}")
        )
    return int(number)
