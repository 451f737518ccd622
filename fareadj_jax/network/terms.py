"""What a `Problem` says of cancellations and overbooking: the checks, and what is fixed under `jit`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fareadj_jax.base.arrays import Numbers, is_traced
from fareadj_jax.base.checks import whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_BOOKINGS
from fareadj_jax.demand.arrays import by_cell
from fareadj_jax.network.overbooking import (
    MOST_ADDED_SLICES,
    Overbooking,
    Slices,
    slice_shares,
    worth_of_show,
)

AS_SHARE = "Pass shares below 1, such as 0.08"
# For each term: what its numbers must satisfy, and the remedy.
RULES: dict[str, tuple[Any, str]] = {
    "sold": (
        lambda sold: (sold >= 0) & (sold <= MAX_BOOKINGS) & (sold % 1 == 0),
        f"Pass whole numbers from 0 to {MAX_BOOKINGS:,}",
    ),
    "cancel_rate": (lambda rate: (rate >= 0) & (rate < 1), AS_SHARE),
    "no_show": (lambda rate: (rate >= 0) & (rate < 1), AS_SHARE),
    "denied_cost": (
        lambda cost: cost > 0,
        "Pass numbers above 0, or infinity for a leg that never overbooks",
    ),
    "refund": (lambda share: (share >= 0) & (share <= 1), "Pass shares of the fare, from 0 to 1"),
}


class Terms(NamedTuple):
    """As they were given."""

    sold: Any
    cancel_rate: Any
    no_show: Any
    denied_cost: Any
    refund: Any

    @classmethod
    def checked(cls, *given: Numbers | None) -> "Terms":
        pairs = zip(cls._fields, given, strict=True)
        return cls._make(None if part is None else _checked(name, part) for name, part in pairs)

    @property
    def are_given(self) -> bool:
        return any(part is not None for part in self)

    def check_shapes(self, legs: int, frames: int) -> None:
        for name, part in zip(self._fields[:-1], self, strict=False):
            by_frame = name == "cancel_rate"
            shapes = [(frames,), (1, frames), (legs, 1), (legs, frames)] if by_frame else [(legs,)]
            if part is not None and jnp.shape(part) not in [(), (1,), *shapes]:
                axes = (
                    f"[{frames} frames] or [{legs} legs, {frames} frames]" if by_frame else f"[{legs} legs]"
                )
                remedy = f"Pass one number or {axes}, and vmap for more"
                raise InputError(InputProblem(f"{name} has shape {jnp.shape(part)}", remedy))

    def are_usable(self) -> Array:
        """For those that are traced."""
        given = {name: part for name, part in self._asdict().items() if part is not None}
        return jnp.array([RULES[name][0](part).all() for name, part in given.items()]).all()

    def of_legs(self, seats: Any, frames: int, xp: Any = jnp) -> Overbooking:
        def spread(part: Any, default: float, kind: type, *more: int) -> Any:
            return xp.broadcast_to(xp.asarray(default if part is None else part, kind), (len(seats), *more))

        return Overbooking(
            xp.asarray(seats, int),
            spread(self.sold, 0, int),
            spread(self.denied_cost, np.inf, float),
            -xp.log1p(-spread(self.cancel_rate, 0, float, frames)),
            spread(self.no_show, 0, float),
        )

    def most_bookings(self, seats: Array, frames: int) -> int | None:
        """A table of bid prices this long serves any fares and costs. None if that is not known."""
        rates = () if self.denied_cost is None else (self.cancel_rate, self.no_show)
        if not _are_known(seats, rates) or (self.denied_cost is None and not _are_known(self.sold)):
            return None
        known = Terms._make(part if _are_known(part) else None for part in self)
        known = known if _are_known(self.denied_cost) else known._replace(denied_cost=1.0)
        legs = known.of_legs(seats, frames, np)
        most = np.maximum(legs.capacity + legs.surely_enough(), legs.held) + legs.overbooks
        return int(min(most.max(), MAX_BOOKINGS))

    def plan(self, seats: Array, fare: Array, on_sale: Any, frames: int, buys_down: bool) -> "Plan":
        whole_frames = ((1.0,),) * frames
        if self.refund is None or (_are_known(self.refund) and (np.asarray(self.refund) == 1).all()):
            return Plan(whole_frames, False)
        if not _are_known(self.cancel_rate):
            count = MOST_ADDED_SLICES // frames + 1
            return Plan(((1 / count,) * count,) * frames, buys_down)
        no_show = self.no_show if _are_known(self.no_show) else None
        legs = Terms(None, self.cancel_rate, no_show, None, None).of_legs(np.zeros(len(seats)), frames, np)
        if buys_down and _are_known(self.no_show, self.refund, fare, on_sale):
            buys_down = _may_cross(fare, self.refund, on_sale, legs.rates.showing().min())
        return Plan(slice_shares(legs.hazard), buys_down)


class Plan(NamedTuple):
    """What the compiled program does about refunds. It is chosen from the values that are known."""

    slices: Slices
    searches: bool  # for the best offer sets of ladders whose worths are not in the order of their fares


def _are_known(*parts: Any) -> bool:
    return not any(map(is_traced, jax.tree.leaves(parts)))


def _checked(name: str, numbers: Any) -> Array:
    with jax.ensure_compile_time_eval():
        array = jnp.asarray(numbers)
        if is_traced(array):
            if name == "sold" and not jnp.issubdtype(array.dtype, jnp.integer):
                raise InputError(InputProblem(f"sold has the type {array.dtype}", "Pass integers"))
        elif not (good := RULES[name][0](np.asarray(array))).all():
            index = np.argwhere(~good)[0].tolist()
            fault = f"{name}{index or ''} is {np.asarray(array)[tuple(index)]:g}"
            raise InputError(InputProblem(fault, RULES[name][1]))
        return array.astype(jnp.int32 if name == "sold" else float)


def _may_cross(fare: Any, refund: Any, on_sale: Any, least_showing: float) -> bool:
    """Whether some class can be worth more than a dearer one, or than one of the same fare."""
    given = (fare, refund, True if on_sale is None else on_sale)
    fare, refund, on_sale = np.broadcast_arrays(*(by_cell("fare", np.asarray(part)) for part in given))  # type: ignore[arg-type]
    order = np.argsort(np.where(on_sale, -fare, np.inf), axis=2, kind="stable")
    worth = np.where(on_sale, worth_of_show(fare, refund, least_showing), 0)
    return bool((np.diff(np.take_along_axis(worth, order, 2), axis=2) > 0).any())


def checked_upgrades(upgrade_to: Any, paths: tuple[tuple[int, ...], ...], legs: int) -> tuple[int, ...]:
    if np.shape(upgrade_to) != (legs,):
        raise InputError(InputProblem("upgrade_to is not by leg", "Give each leg the one above it, or -1"))
    above = tuple(whole("upgrade_to", leg, -1, legs - 1) for leg in upgrade_to)
    for leg, higher in enumerate(above):
        if higher == leg or any(higher in path and leg not in path for path in paths):
            fault = f"leg {leg} upgrades to leg {higher}, and is not another leg of every path over that one"
            remedy = (
                "Add the lower cabin to the higher one's paths, and the higher one's seats to the lower's"
            )
            raise InputError(InputProblem(fault, remedy))
    return above
