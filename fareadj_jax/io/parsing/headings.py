"""What people call the columns, and finding the row that names them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.numerals import CURRENCY
from fareadj_jax.io.parsing.sheet import MAX_COLUMNS

ROWS_SEARCHED = 50
# Every column of every input table, with the other headings that can mean nothing else.
SPELLINGS = {
    "leg": "flight flight_no flight_number flight_id flt flt_no flight_leg leg_id leg_name",
    "path": "itinerary path_id path_name od route",
    "class": "fare_class booking_class class_code rbd",
    "fare": "price fare_amount avg_fare average_fare",
    "capacity": "cap seats seat_capacity",
    "sold": "booked seats_sold sold_seats seats_booked",
    "days_prior": "days_out days_to_departure days_before_departure dtd dbd",
    "demand": "mean mean_demand demand_mean expected_demand forecast demand_forecast forecast_demand",
    "product_demand": "product_oriented_demand yieldable_demand",
    "price_demand": "price_oriented_demand priceable_demand",
    "sd": "std stdev std_dev std_deviation sigma standard_deviation demand_sd sd_demand demand_std_dev",
    "family": "fare_family",
    "structure": "fare_structure",
    "demand_to_come": "remaining_demand demand_remaining demand_to_go forecast_to_come remaining_forecast",
    "distance": "distance_km distance_miles distance_mi distance_nm miles km stage_length",
    "day_offset": "days_offset date_offset departure_offset",
    "advance_purchase": "ap adv_purchase adv_purch advance_purchase_days ap_days",
    "factor": "demand_factor multiplier demand_multiplier",
    "weekday": "day_of_week dow",
    "market": "market_id market_name city_pair",
    "cabin": "cabin_class cabin_code cabin_name cabin_type compartment compartment_code cmp",
    "no_show": "no_show_rate no_shows_rate no_show_share no_show_probability no_show_prob",
    "denied_cost": "denied_boarding_cost db_cost cost_of_denied_boarding oversale_cost bump_cost",
    "upgrade_to": "upgrades_to upgrade_cabin",
    "refund": "refund_share refund_rate refundable",
    "cancel_rate": "cancellation_rate cxl_rate cancel_share cancellation_share cancel_probability",
    "departure": "departure_date dep_date flight_date",
    "open": "is_open",
    "bookings": "booked bkgs",
} | dict.fromkeys(("beta", "beta_se", "frat5", "base_fare", "segment", "arrivals", "weight"), "")
# Only units that leave the numbers as they are: "Demand (000s)" is not "Demand".
UNIT = re.compile(
    rf"(?<=\w)[\s_]*[\s_(\[](?:in )?(?:{CURRENCY}|seats|pax|passengers|days|y/n)[)\]]?\s*$", re.I
)
NUMBER = re.compile(r"\W*\d[\d\W]*")
ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth"
CARDINALS = "one two three four five six seven eight nine ten"
PLACES = {
    word: k for words in (ORDINALS, CARDINALS, "i ii iii iv") for k, word in enumerate(words.split(), 1)
}
# These number only legs: last_fare is no second fare.
LEG_PLACES = {"a": 1, "b": 2, "c": 3, "d": 4, "next": 2, "connecting": 2, "onward": 2, "last": 99}
PLACES |= LEG_PLACES
# Two digits at most, as fare_2025 is no twin of fare.
PLACE = rf"\d\d?(?:st|nd|rd|th)?|{'|'.join(PLACES)}"
NUMBERED = [
    re.compile(form)
    for form in (
        rf"(?P<stem>.+?)_(?:duplicated_)?(?P<place>{PLACE})",
        rf"(?P<place>{PLACE})_(?P<stem>.+)",
        r"(?P<stem>.*\D)(?P<place>\d\d?)",
        r"(?P<stem>leg|flight|flt)_?(?P<place>\d\d?)_(?:id|no|number|name)",
    )
]


def plain(heading: str) -> str:
    """A heading without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", heading[:100]).lower()).strip("_")


def spaced(heading: str) -> str:
    """With the words of noShowRate set apart."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)


def squeezed(heading: str) -> str:
    return plain(heading).replace("_", "")


NAMES = {squeezed(name): name for name in SPELLINGS}
ALIASES = {name: {squeezed(alias) for alias in others.split()} for name, others in SPELLINGS.items()}
KNOWN = set(NAMES).union(*ALIASES.values())


def key(heading: str) -> str:
    """The form in which headings are compared: "Fare (EUR)" is "fare"."""
    whole = squeezed(heading)
    return whole if whole in KNOWN else squeezed(UNIT.sub("", unicodedata.normalize("NFKC", heading[:100])))


class Numbered(NamedTuple):
    stem: str  # in the form of `key`
    number: int


def numbered(heading: str) -> Numbered | None:
    """The parts of a heading such as Leg 2, fare2 or second_leg, if it numbers one of our columns."""
    if key(heading) in KNOWN or squeezed(heading) == "firstclass":
        return None
    words = plain(spaced(UNIT.sub("", heading[:100])))
    for match in filter(None, (form.fullmatch(words) for form in NUMBERED)):
        if (stem := key(match["stem"])) in KNOWN and (is_leg(stem) or match["place"] not in LEG_PLACES):
            return Numbered(stem, PLACES.get(match["place"]) or int(match["place"].rstrip("stndrh")))
    return None


def is_leg(heading: str) -> bool:
    return key(heading) in ALIASES["leg"] | {"leg"}


def meanings(header: Sequence[str]) -> set[str]:
    """The columns that some heading may stand for."""
    keys = {key(heading) for heading in header[:MAX_COLUMNS] if heading}
    if keys & {"path", *ALIASES["path"]}:
        twins = filter(None, map(numbered, header[:MAX_COLUMNS]))
        keys |= {twin.stem for twin in twins if is_leg(twin.stem)}
    return {name for name, aliases in ALIASES.items() if keys & aliases or name.replace("_", "") in keys}


class Header(NamedTuple):
    row: int  # counted from 0
    known: int  # how many of our columns it names


def find_header(rows: Sequence[Sequence[str]]) -> Header | None:
    """The row that names the most columns before the data begins, or else the first that has text."""
    best = None
    for number, row in enumerate(rows[:ROWS_SEARCHED]):
        if not any(cell.strip() for cell in row):
            continue
        known = len(meanings(row))
        if best is None or known > best.known:
            best = Header(number, known)
        elif best.known > 1 and _has_number(row) and not _has_number(rows[best.row]):
            break
    return best


def check_above(name: str, rows: Sequence[Sequence[str]], header: int) -> tuple[str, ...]:
    """A notice of the title above the header. Rows of data up there would be lost, so they are refused."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows[: header + 1]]
    for number, cells in enumerate(filled[:-1], 1):
        if len(cells) >= max(len(filled[-1]), 3) and _has_number(cells):
            fault = f"this looks like data, but the header is in row {header + 1}"
            raise InputError(InputProblem(fault, "Move the header above it, or remove the row", name, number))
    title = next((cells[0] for cells in filled[:-1] if cells), None)
    return (f"{name}: the header is row {header + 1}. Skipped '{title[:40]}' above it.",) if title else ()


def _has_number(row: Sequence[str]) -> bool:
    return any(NUMBER.fullmatch(cell[:40]) for cell in row[:MAX_COLUMNS])
