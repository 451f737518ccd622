"""From the settings on cancellations, no-shows and overbooking to the truth, and to what carriers know."""

from dataclasses import replace

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.limits import MAX_BOOKINGS
from fareadj_jax.network.overbooking import Overbooking, Rates, worth_of_show
from fareadj_jax.network.problem import Paths, inventory_of
from fareadj_jax.network.shows import BELOW_A_FARE, WHOLE_COST
from fareadj_jax.optimizers.own import Optimizer
from fareadj_jax.simulation.carriers.settings import Booking, Faults, System, curve_by_frame
from fareadj_jax.simulation.carriers.world import Airline, Attrition

PARTS = 4  # of each frame, where bookings cancel


def rates_of(booking: Booking, faults: Faults, notices: list[str]) -> Rates | None:
    """For one leg, as all are alike. None if every booking takes a seat and no leg overbooks."""
    days, place = np.array(booking.days_prior), ("booking", "cancel_rate")
    for name in booking.refund:
        faults.known(("booking", "refund", name), name, booking.classes, "class")
    rate = (
        0 * days if booking.cancel_rate is None else curve_by_frame(booking.cancel_rate, days, place, faults)
    )
    some_leave = rate.any() or booking.no_show
    if some_leave and booking.denied_cost is None:
        notices.append(
            "There is no booking.denied_cost, so no carrier accepts more bookings than seats. "
            "To let them overbook, give one."
        )
    if not some_leave and (booking.refund or booking.denied_cost):
        notices.append("Without a cancel_rate or a no_show, nothing is refunded and nobody overbooks.")
    if not some_leave and booking.denied_cost is None:
        return None
    return Rates(-np.log1p(-rate)[None], np.array([booking.no_show]))


def attrition_of(rates: Rates) -> Attrition:
    parts = PARTS if rates.hazard.any() else 1
    reach = np.cumsum(np.append(0, np.repeat(rates.hazard[0] / parts, parts)))
    return Attrition(reach.astype(np.float32), rates.no_show[0].astype(np.float32))  # type: ignore[arg-type]


def refund_of(booking: Booking, fare_class: Ints) -> Floats:
    return np.array([booking.refund.get(name, 1.0) for name in booking.classes])[fare_class]


def known_to(
    booking: Booking,
    rates: Rates,
    named: tuple[str, System],
    airline: Airline,
    network: tuple[Paths, list[str], Ints],
    faults: Faults,
    notices: list[str],
) -> tuple[Overbooking | None, Floats | None]:
    """A carrier's legs, and its classes' worth unless that is their fare.

    `network` is its paths, their names and its legs' seats. First come, first served knows nothing.
    """
    (label, system), (paths, names, seats) = named, network
    cost = booking.denied_cost if system.overbook else None
    if isinstance(system.optimizer, Optimizer):
        fault = "your own Optimizer is told nothing of cancellations or no-shows"
        faults.add(("systems", label, "optimizer"), fault, "Choose a built-in one, or leave those out")
    if system.optimizer == "fcfs":
        notices += ["fcfs never accepts more bookings than seats."] * bool(cost)
        return None, None
    hazard, no_show, costs = (np.repeat(part, len(seats), 0) for part in (*rates, [cost or np.inf]))
    legs = Overbooking(seats, 0 * seats, costs, hazard, no_show)
    inventory = replace(inventory_of(paths, seats, hazard.shape[1]), overbooking=legs)
    fare, refund = np.asarray(airline.fare, float), refund_of(booking, np.asarray(airline.fare_class))
    at_starts, mean = (
        worth_of_show(fare, refund, showing[0, :, None, None])
        for showing in (rates.showing()[:, :-1], rates.mean_showing())
    )
    worth = np.where(airline.on_sale, at_starts, 0).max(0)
    dearest, place = worth.max(0), ("booking", "denied_cost")
    if (is_endless := inventory.would_never_stop(dearest)).any():
        path = int((dearest * is_endless).argmax())
        fault = (
            f"a denied boarding on {names[path]} costs {costs[0] * len(paths[path]):,.2f}, and class "
            f"{booking.classes[airline.fare_class[worth[:, path].argmax(), path]]} brings "
            f"{dearest[path]:,.2f} for each passenger who comes, so overbooking without end would pay"
        )
        faults.add(place, fault, f"{WHOLE_COST}. To accept no more bookings than seats, remove it")
    elif dearest.max() >= costs[0]:
        notices.append(BELOW_A_FARE.format(f"a leg of {names[dearest.argmax()]}", cost, dearest.max()))
    legs = legs.with_most(inventory.top_of_legs(dearest))
    if legs.most.max() > MAX_BOOKINGS:
        fault = f"so few bookings show that a leg would take more than the limit of {MAX_BOOKINGS:,}"
        faults.add(("booking",), fault, "Check no_show, and that each cancel_rate is for one frame alone")
    faults.stop_if_any()
    return legs, None if (refund == 1).all() else mean
