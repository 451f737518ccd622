"""What people call the columns of a history, and which form of history a header shows."""

import difflib
import re
from collections.abc import Iterable
from typing import NoReturn

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing import remedies
from fareadj_jax.io.parsing.headings import ALIASES, key, plain, spaced, squeezed
from fareadj_jax.io.parsing.schema import CLASS, PATH, Column, Schema, optional
from fareadj_jax.io.parsing.sheet import Sheet

DEPARTURE, FARE = Column("departure", "date"), Column("fare", "money", may_be_empty=True)
BOOKINGS = Column("bookings", "count", may_be_negative=True)
HISTORY = Schema(
    "history", (PATH, DEPARTURE, Column("days_prior"), CLASS, FARE, Column("open", "share"), BOOKINGS)
)
# Beside the headings that every table knows.
SPELLINGS = {
    "path": "flight_num flt_num flight_nbr flt_nbr flight_code flightno",
    "market": "mkt origin_destination orig_dest ond o_and_d od_pair",
    "origin": "orig from origin_airport from_airport",
    "destination": "dest to destination_airport to_airport",
    "cabin": "cabins",
    "event": "event_name holiday holiday_name",
    "event_date": "holiday_date day",
    "departure": "dep dep_dt dept_date depart_date departure_dt departure_day date_of_departure flt_date "
    "flight_dt travel_date service_date departure_datetime departure_date_time departs",
    "days_prior": "days_before days_to_go days_left days_until_departure days_prior_to_departure days_to_dep "
    "days_before_dep lead_time lead_days ndo",
    "class": "cls bkg_class book_class booking_code fare_bucket bucket",
    "fare": "fare_paid paid_fare price_paid ticket_price fare_value",
    "bookings": "pickup net_pickup net_bookings new_bookings gross_bookings bookings_made",
    "cancellations": "cancels cxl cxls canx cancelled_bookings cancelled_seats",
    "no_show": "is_no_show no_show_flag no_showed nosho",
    "no_shows": "no_show_count no_show_seats no_show_pax num_no_shows",
    "on_hand": "bookings_on_hand on_hand_bookings seats_on_hand boh otb on_the_books cum_bookings cum_bkgs "
    "cumulative_bookings bookings_cum bookings_cumulative cum_booked cum_sold cum_seats cum_pax cumulative "
    "cumulative_seats cumulative_sales bookings_to_date booked_to_date sold_to_date bookings_held",
    "date": "snapshot_date snapshot snap_date as_of as_of_date capture_date extract_date observation_date "
    "report_date run_date reading_date",
    "booking_date": "book_date booked_date date_booked booked_on booked_at bkg_date bkg_dt booking_dt "
    "booking_time booking_datetime booking_timestamp date_of_booking reservation_date sale_date sales_date "
    "date_of_sale sold_on purchase_date transaction_date created created_at creation_date create_date "
    "issue_date",
    "cancel_date": "cancellation_date cancelation_date cancelled_date canceled_date date_cancelled cxl_date "
    "cancelled_on canceled_on cancelled_at canceled_at cancel_dt cxl_dt canx_date cancel_time refund_date",
    "party": "seats pax passengers pax_count passenger_count num_pax no_of_pax num_passengers num_seats "
    "party_size group_size qty quantity tickets count seats_sold seats_booked sold",
    "status": "booking_status pnr_status ticket_status state",
    "cancelled": "canceled is_cancelled is_canceled cancel_flag cancelled_flag cancel cxl_flag",
    "transaction": "transaction_type txn_type action event event_type record_type",
    "seats": "availability avail available avl seats_available available_seats seats_avail avail_seats "
    "seats_left seats_open open_seats status class_status availability_status avail_status",
    "open": "open_classes classes_open available_classes open_closed open_flag is_available open_share",
    "closed": "is_closed closed_flag",
    "lowest_open": "lowest_open_class lowest_class_open lowest_available lowest_available_class "
    "lowest_avail_class lowest_open_rbd",
}
KEYS = {name: {squeezed(heading) for heading in others.split()} for name, others in SPELLINGS.items()}
# Either the bookings made in a frame or those on hand.
UNCLEAR = {"sold", "seatssold", "soldseats", "seatsbooked", "pax", "passengers", "totalbookings", "load"}
ON_CANCELLING = r"cancel(?!l?ation_(fee|polic))\w*|cxl|canx|void\w*|refunded"
ON_AVAILABILITY = r"open|closed?|avail\w*"
NAME_IT = "If they are counts on hand, name them with --on-hand '{}'"


class Header:
    """The columns of a sheet, as each is claimed by a name."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.keys = sheet, [key(heading) for heading in sheet.header]
        self.position: dict[str, int] = {}

    def find(self, name: str) -> list[int]:
        """The unclaimed columns with the best kind of heading for `name`."""
        tiers = [{squeezed(name)}, ALIASES.get(name, set()), KEYS.get(name, set())]
        if name == "path":
            tiers[1:2] = [{"leg"}, ALIASES["path"] | ALIASES["leg"]]
        free = self.unclaimed()
        return next(filter(None, ([k for k in free if self.keys[k] in tier] for tier in tiers)), [])

    def has(self, *names: str) -> bool:
        return any(name in self.position or self.find(name) for name in names)

    def claim(self, name: str, *spelt_as: str) -> bool:
        """Give `name` its column, or else that of the first of the other names that has one."""
        if name not in self.position and (
            found := next(filter(None, map(self.find, spelt_as or [name])), [])
        ):
            if len(found) > 1:
                same = self.keys[found[0]] == self.keys[found[1]]
                fault = f"both this and {self.sheet.header[found[0]]} may be {name}"
                remedy = remedies.for_second_column(name, HISTORY.name)
                self.refuse(found[1], "the column appears twice" if same else fault, remedy)
            self.position[name] = found[0]
        return name in self.position

    def unclaimed(self) -> list[int]:
        return [k for k in range(len(self.keys)) if k not in self.position.values()]

    def mentioning(self, words: str) -> list[int]:
        pattern = re.compile(rf"(^|_)({words})(_|$)")
        return [k for k in self.unclaimed() if pattern.search(plain(spaced(self.sheet.header[k])))]

    def may_count_bookings(self) -> list[int]:
        return [
            k
            for k in self.unclaimed()
            if self.keys[k] in UNCLEAR
            or remedies.is_running_count(self.sheet.header[k])
            or difflib.get_close_matches(self.keys[k], ["bookings", "onhand"], 1, 0.8)
        ]

    def refuse(self, position: int, fault: str, remedy: str) -> NoReturn:
        heading = self.sheet.header[position].strip()
        raise InputError(InputProblem(fault, remedy, self.sheet.name, self.sheet.header_row, heading))

    def schema(self, name: str, columns: Iterable[Column], watched: Iterable[str] = ()) -> Schema:
        """With the columns that were claimed or are required. A near miss of a `watched` one is refused."""
        kept = [column for column in columns if column.required or column.name in self.position]
        absent = [optional(it) for it in watched if it not in self.position]
        return Schema(name, (*kept, *absent), self.position)


def is_named(sheet: Sheet, words: str) -> bool:
    """Whether a file, or a sheet of a workbook, has a name that starts a word with one of these."""
    title = re.split(r"[/\\]", sheet.name)[-1]
    return bool(re.search(rf"(^|_)({words})", plain(spaced(title))))


def form_of(header: Header) -> str:
    """Pick-up is the form in which a header that fits none is refused."""
    if "on_hand" in header.position:
        return "snapshots"
    is_framed = header.has("days_prior") and (header.has("open") or not header.has("booking_date"))
    if header.has("bookings") and is_framed:
        return "history"
    if header.has("on_hand"):
        return "snapshots"
    if header.has("booking_date") and (header.has("fare", "bookings") or not header.has("open", "closed")):
        return "availability" if is_named(header.sheet, "avail") else "sales"
    if header.has("date") and header.has("bookings"):
        return "sales"
    if is_named(header.sheet, "sales|transactions") and header.has("date", "days_prior"):
        return "history" if header.may_count_bookings() or header.has("open") else "sales"
    is_availability = header.has("open", "seats", "closed", "lowest_open")
    if is_availability and (is_named(header.sheet, "avail") or not header.may_count_bookings()):
        return "availability"
    return "history"
