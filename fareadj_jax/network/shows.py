"""A network with cancellations, no-shows or overbooking, put in the terms that the optimisers work in."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_BOOKINGS
from fareadj_jax.network.network import Network
from fareadj_jax.network.overbooking import slice_shares, worth_of_show
from fareadj_jax.network.selection import selected

BELOW_A_FARE = (
    "The denied cost of {}, {:,.2f}, is below a fare over it that is worth {:,.2f}, so it may be sold to "
    "passengers who are all but sure to be left behind. If that is not meant, raise its denied_cost above "
    "that fare."
)
WHOLE_COST = (
    "Give the whole cost of a passenger left behind, with the fare that is paid back or the seat that is "
    "bought for them"
)


class InShows(NamedTuple):
    """Both networks have each row's worth for a show, and each leg's room for shows as its seats left."""

    at_starts: Network  # with the worth at the start of each frame
    sliced: Network  # with a frame for each slice, and the mean worth in it. It may be the same network
    first_slice: Ints  # of each frame
    row: Ints  # that each row of `sliced` is a part of
    notices: tuple[str, ...]

    @property
    def first_rows(self) -> Ints:
        """Of `sliced`: one for each row of `at_starts`."""
        return np.flatnonzero(np.isin(self.sliced.products.frame, self.first_slice))


def in_shows(network: Network, *, always_slice: bool = False, all_frames: bool = False) -> InShows:
    """With `all_frames`, prices are wanted at the start of every frame, and not only now."""
    assert network.overbooking is not None
    products, hazard = network.products, network.overbooking.hazard
    at_starts = _valued(network, network.path_rates().showing())
    most, notices = _most_bookings(at_starts)
    at_starts = replace(at_starts, overbooking=network.overbooking._replace(most=most))
    at_starts = replace(at_starts, seats_left=at_starts.room_for_shows())
    frames, is_refundable = len(network.days_prior), at_starts.products.worth is None
    if not hazard.any() or (is_refundable and not always_slice):
        return InShows(at_starts, at_starts, np.arange(frames), np.arange(len(products.fare)), notices)
    shares = slice_shares(hazard, is_refundable=is_refundable, all_frames=all_frames)
    first = ragged.starts(np.array([len(each) for each in shares]))
    sliced, row = _sliced(at_starts, first, np.concatenate(shares))
    sliced = _valued(sliced, sliced.path_rates().mean_showing())
    return InShows(at_starts, sliced, first[:-1], row, notices)


def _valued(network: Network, showing: Floats) -> Network:
    """`showing` is by path and frame."""
    products = network.products
    if products.refund is None or (products.refund == 1).all():
        return network
    worth = worth_of_show(products.fare, products.refund, showing[products.path, products.frame])
    return replace(network, products=replace(products, worth=worth))


def _sliced(network: Network, first: Ints, share: Floats) -> tuple[Network, Ints]:
    """`first` is each frame's first slice, and `share` each slice's share of its frame."""
    assert network.overbooking is not None
    products, head = network.products, network.products.cell_start[:-1]
    parts = np.diff(first)[products.frame[head]]
    cell = ragged.owners(ragged.starts(parts))
    frame = ragged.spans(first[products.frame[head]], parts).astype(np.int32)
    selection, demand = selected(network, cell, share[frame], products.path[head][cell], frame)
    times = np.append(0, np.cumsum(share))
    days = np.interp(times[:-1], times[first], np.append(network.days_prior, -1))
    hazard = network.overbooking.hazard[:, ragged.owners(first)] * share
    overbooking = network.overbooking._replace(hazard=hazard)
    return replace(network, days_prior=days, overbooking=overbooking, **demand), selection.row


def _most_bookings(network: Network) -> tuple[Ints, tuple[str, ...]]:
    legs = network.overbooking
    assert legs is not None
    dearest = ragged.reduce_groups(np.maximum, network.products.revenue, network.path_start)
    endless = np.flatnonzero(network.would_never_stop(dearest))
    if len(endless):
        raise InputError(_endless(network, int(endless[dearest[endless].argmax()])))
    top, showing = network.top_of_legs(dearest), legs.rates.showing()[:, 0]
    most = legs.with_most(top).most
    if most.max() > MAX_BOOKINGS:
        leg = int(most.argmax())
        fault = (
            f"a booking on leg {network.legs[leg]} shows with a chance of {showing[leg]:.3g}, so it would "
            f"take more bookings than the limit of {MAX_BOOKINGS:,}"
        )
        remedy = "Check that no_show and cancel_rate are shares, and that cancel_rate is for one frame alone"
        raise InputError(InputProblem(fault, remedy, *network.place_of_cost(leg)))
    notices: tuple[str, ...] = ()
    if len(cheap := np.flatnonzero(top >= legs.denied_cost)):
        leg = int(cheap[0])
        notices = (BELOW_A_FARE.format(f"leg {network.legs[leg]}", legs.denied_cost[leg], top[leg]),)
    return most, notices


def _endless(network: Network, path: int) -> InputProblem:
    assert network.overbooking is not None
    products, own = network.products, slice(*network.path_start[path : path + 2])
    row, legs = own.start + int(products.revenue[own].argmax()), network.path_legs[path]
    fault = (
        f"a denied boarding on {network.paths[path]} costs "
        f"{network.overbooking.denied_cost[legs[legs >= 0]].sum():,.2f}, and class "
        f"{network.classes[products.fare_class[row]]} brings {products.revenue[row]:,.2f} for each passenger "
        "who comes, so overbooking without end would pay"
    )
    remedy = f"{WHOLE_COST}. To accept no more bookings than seats, leave the cell empty"
    return InputProblem(fault, remedy, *network.place_of_cost(int(legs[0])))
