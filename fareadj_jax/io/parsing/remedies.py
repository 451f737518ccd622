"""Remedies that depend on the column. Following one must give the right answer, not only a sound file."""

import re

from fareadj_jax.io.parsing.headings import plain, spaced

MERGE_FRAMES = "Merge neighbouring days: add up their rows, under the largest days_prior of each group"
MERGE_CLASSES = "Merge classes with similar fares, and add up their rows"
REMOVE_COPY = "Remove the row if it is a copy"
APART = "If they are different departures or cabins, say so in a departure or a cabin column"
FROM_ON_HAND = "If they are counts on hand, call the column on_hand, or name it with --on-hand"
FROM_TO_COME = "Give each frame's own demand: take from each figure that of the next frame"
AS_TO_COME = "If it is all the demand from that day to departure, call the column demand_to_come"

_OWN_DEMAND = "the passengers expected in that frame alone"
_HOLDS = {
    "demand": _OWN_DEMAND,
    "demand_to_come": "the passengers expected from that day to departure",
    "advance_purchase": "the fewest days before departure on which the class can be bought",
    "day_offset": "the days from the departure of the path's first leg to that of this one",
    "factor": "what demand is multiplied by, so that 1.2 is 20% more",
    "product_demand": f"{_OWN_DEMAND} who buy only that class",
    "price_demand": f"{_OWN_DEMAND} who buy down, and would pay that fare but not the next one up",
    "bookings": "the bookings made in that frame alone",
    "sold": "the seats sold on the whole leg, which is the capacity less the seats left",
    "days_prior": "the days before departure at which the frame starts, not the frame's number",
    "sd": "the standard deviation, which is the square root of the variance",
    "fare": "what one passenger pays",
    "capacity": "the seats on the leg, sold or not",
    "cancel_rate": "the share of the bookings held at the frame's start that cancel in it",
    "no_show": "the share of the bookings held at departure that do not come",
}
_SHARES = {
    **{name: _HOLDS[name] for name in ("cancel_rate", "no_show")},
    "refund": "the share of the fare that is paid back, and not an amount",
}
_NET_DEMAND = "If it is net of cancellations, take it off the class's earlier frames and write 0 here"
_NEGATIVE = {
    **dict.fromkeys(("demand", "product_demand", "price_demand"), _NET_DEMAND),
    "fare": "Give what a passenger pays for the class, not a refund or a discount",
    "weight": "If it is a utility, give exp(utility) on every row, where not buying has the utility 0",
    "beta": "If it is the coefficient of the fare, leave out the minus sign",
    "days_prior": "Count the days before departure, so that a week before is 7",
}
_REPEATED = {
    "legs": f"{REMOVE_COPY}. {APART}",
    "paths": "List each leg of a path once. A passenger takes one seat on each",
    "products": f"{REMOVE_COPY}. If they are parts of one class's demand, add them up in one row. {APART}",
    "sellup": f"{REMOVE_COPY}. If they are parts of one curve, add up their demand in one row. {APART}",
    "logit": f"{REMOVE_COPY}. If they are different passengers, name each in a segment column. {APART}",
    "offers": f"{REMOVE_COPY}. If they are parts of one class's demand, add them up in one row. {APART}",
    "snapshots": f"{REMOVE_COPY}. If they are different flights, cabins or classes, name them in a path, "
    "cabin or class column",
    "fares": f"{REMOVE_COPY}. If a class has several fares, give the mean that is paid. {APART}",
    "rival_fares": "Keep only the lowest fare that any rival has open, or give each row its departure and "
    "cabin. If these are your own fares, call the table fares and give it a class column",
    "history": f"{REMOVE_COPY}. If they are separate sales, add up their bookings in one row. If they are "
    "different flights or cabins, give each a path name of its own",
}
_RUNNING = re.compile(r"(^|_)(cum|on_?hand|boh|to_?date|running|so_far)")
_TO_COME = re.compile(r"(^|_)(to_?come|to_?go|remaining|left)")


def is_running_count(heading: str) -> bool:
    return bool(_RUNNING.search(plain(spaced(heading))))


def for_lookalike(heading: str, name: str) -> str:
    """For an unknown heading that resembles the absent column `name`."""
    if name == "bookings" and is_running_count(heading):
        return FROM_ON_HAND
    if name in ("demand", "demand_to_come") and _TO_COME.search(plain(spaced(heading))):
        return f"{AS_TO_COME}, in products. In any other table, {FROM_TO_COME[0].lower()}{FROM_TO_COME[1:]}"
    if name.endswith("demand") and _TO_COME.search(plain(spaced(heading))):
        return f"{FROM_TO_COME}, if there is one, and call the column {name}"
    holds = _HOLDS.get(name, "that")
    if name == "demand":
        holds += ", or in products demand_to_come if it holds all those from that day to departure"
    return (
        f"Call it {name} if it holds {holds}. If it gives that in another form or unit, convert it first. "
        "Remove it only if it is something else"
    )


def for_second_column(name: str, table: str) -> str:
    """For two headings that both stand for the column `name`."""
    if table == "paths" and name == "leg":
        return "If they are the legs of a path, call them Leg 1, Leg 2 and so on. Otherwise keep one, as leg"
    if name in ("leg", "path") and table != "history":
        return (
            f"Keep the one that names the row, and call it {name}. If they are the legs of a connection, "
            "name the connection and list its legs in a paths table"
        )
    return (
        f"Keep one column, called {name}. If the other holds further classes, frames or paths, move them "
        "to rows of their own. If it holds a part of the same amount, add it in"
    )


def for_empty(name: str) -> str:
    return "Write 0 if nothing was booked" if name == "bookings" else "Fill it in"


def for_negative(name: str) -> str:
    return _NEGATIVE.get(name, "Give the true value, which cannot be below 0")


def for_share(name: str) -> tuple[str, str]:
    """The fault too."""
    if name in _SHARES:
        return "'{typed}' is not a share from 0 to 1", f"Give {_SHARES[name]}, such as 0.08 or 8%"
    return (
        "'{typed}' is not yes, no or a share",
        "Write yes, no, or the share of the frame from 0 to 1, such as 0.5",
    )


def for_fraction(name: str) -> str:
    if name == "bookings":
        return "Give the bookings as counted. Averages and estimates are demand, and go in a products table"
    return "Give a count of seats, not a share or an average"


def for_repeat(table: str, *, across_files: bool = False) -> str:
    if across_files and table != "paths":  # adding up a file and its copy would double the demand
        return (
            "If one file or sheet is a copy or another version of the other, keep only the right one. If "
            "they only overlap, keep each row in one of them. If they are for different flights or cabins, "
            "give each a name of its own"
        )
    return _REPEATED.get(table, "Keep the row that is right")
