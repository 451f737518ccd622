"""The simulator's settings, as its TOML files have them."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    StringConstraints,
    ValidationError,
    WrapValidator,
)

from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.display import name_of
from fareadj_jax.base.limits import MAX_CLASSES, MAX_FRAMES, MAX_LEGS_PER_PATH, MAX_SEATS
from fareadj_jax.forecasting.forecaster import Forecaster
from fareadj_jax.forecasting.pickup import REGRESSIONS
from fareadj_jax.forecasting.smoothing import USUAL_ALPHA
from fareadj_jax.optimizers.own import Optimizer
from fareadj_jax.optimizers.presets import PRESETS, BucketRule, LpName, Proration

Place: TypeAlias = tuple[str | int, ...]

FORMAT_VERSION = 1
MOST_CARRIERS = 16
MOST_SCENARIOS = 100
MOST_RESTRICTIONS = 30
SELLING_UP = ("hybrid", *REGRESSIONS)  # the forecasts that need a belief about sell-up


def _minutes(time: object) -> object:
    """Read "HH:MM". The hours go on past 23 for the next day."""
    hours, colon, minutes = str(time).strip().partition(":")
    minutes = minutes.removesuffix(":00") if ":" in minutes else minutes
    if not (colon and hours.isdecimal() and minutes.isdecimal() and len(hours) < 4 and len(minutes) == 2):
        raise ValueError('write a time as "HH:MM"')
    if int(minutes) > 59:
        raise ValueError("the minutes must be under 60")
    return int(hours) * 60 + int(minutes)


def _not_flag(number: object) -> object:
    if isinstance(number, bool):
        raise ValueError("write a number")
    return number


def _by_frame(curve: Any) -> Any:
    """A list from the earliest frame, or a mapping by day."""
    if isinstance(curve, list | tuple):
        return {-1 - place: number for place, number in enumerate(curve)}
    if isinstance(curve, dict) and any(str(day).lstrip().startswith("-") for day in curve):
        raise ValueError("days cannot be negative")
    return curve


def _rates_by_frame(rates: Any) -> Any:
    if not isinstance(rates, list | tuple | dict):
        raise ValueError("list a rate for each frame, from the earliest")
    return _by_frame(rates)


def _or_instance_of(kind: type) -> WrapValidator:
    """Settings that are given in Python may hold a user's own object in place of a name."""

    def validate(given: object, by_name: Any) -> object:
        if isinstance(given, type) and issubclass(given, kind):
            raise ValueError(f"pass an instance, as {given.__name__}()")
        return given if isinstance(given, kind) else by_name(given)

    return WrapValidator(validate)


def _flag_or_method(given: object, by_type: Any) -> object:
    """One fault, where the union would give one for each of its types."""
    try:
        return by_type(given)
    except ValidationError:
        raise ValueError('write true, false, "em" or "average"') from None


if TYPE_CHECKING:
    OptimizerName: TypeAlias = str | Optimizer
    ForecastName: TypeAlias = str | Forecaster
else:
    OptimizerName, ForecastName = Literal["fcfs", *PRESETS], Literal["standard", "smoothing", *SELLING_UP]

Plain = BeforeValidator(_not_flag)
Name: TypeAlias = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
Count: TypeAlias = Annotated[int, Plain]
Number: TypeAlias = Annotated[float, Plain]
Amount: TypeAlias = Annotated[Number, Field(ge=0, le=1e9)]
Positive: TypeAlias = Annotated[Number, Field(ge=1e-3, le=1e9)]
Share: TypeAlias = Annotated[Number, Field(ge=0, le=1)]
Rate: TypeAlias = Annotated[Number, Field(ge=0, lt=1)]
Ratio: TypeAlias = Annotated[Number, Field(ge=1.001, le=1e6)]
Time: TypeAlias = Annotated[int, BeforeValidator(_minutes)]
Signed: TypeAlias = Annotated[Number, Field(ge=-1e9, le=1e9)]
# alpha + beta * the reference fare, and not below 0
Cost: TypeAlias = tuple[Signed, Amount]
# Its top as a share of the reference fare, the minutes at its middle, and its slope
SCurve: TypeAlias = tuple[Amount, Amount, Amount]
Names: TypeAlias = Annotated[list[Name], BeforeValidator(lambda one: [one] if isinstance(one, str) else one)]
# A list's entries get the keys -1, -2, ...
Curve: TypeAlias = Annotated[dict[float, Share], BeforeValidator(_by_frame)]
Frat5Curve: TypeAlias = Annotated[dict[float, Ratio], BeforeValidator(_by_frame)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class Run(Section):
    trials: Count = Field(4, ge=1, le=10_000)
    departures: Count = Field(400, ge=1, le=1_000_000)
    burn: Count = Field(100, ge=0, le=1_000_000)
    seed: Count = Field(0, ge=0, lt=2**32)
    window: Count = Field(26, ge=1, le=1_000)
    control_from: Count = Field(10, ge=2, le=1_000_000)
    forecast_every: Count = Field(1, ge=1, le=1_000)


class Passengers(Section):
    multiplier: Amount = 1.0
    day_cv: Share = 0.1
    market_cv: Share = 0.2
    segment_cv: Share = 0.0
    own_cv: Share = 0.4
    variance_ratio: Number = Field(2.0, ge=0, le=100)
    time_window: Amount = 120.0


class Booking(Section):
    days_prior: list[Amount] = Field(min_length=1, max_length=MAX_FRAMES)
    classes: list[Name] = Field(min_length=1, max_length=MAX_CLASSES)
    advance_purchase: bool = True
    min_connection: Amount = 0.0
    max_connection: Amount = 240.0
    limit_circuity: bool = False
    add_paths: bool = False
    cancel_rate: Annotated[dict[float, Rate], BeforeValidator(_rates_by_frame)] | None = None
    no_show: Rate = 0.0
    denied_cost: Positive | None = None
    refund: dict[Name, Share] = {}


class Airport(Section):
    min_connection: Amount | None = None
    max_connection: Amount | None = None
    utc_offset: Number = Field(0.0, ge=-24, le=24)


class Logit(Section):
    """Weights in a utility."""

    fare: Number = Field(ge=-1e3, le=-1e-9)
    no_purchase: Signed = 0.0
    nonstop: Signed = 0.0
    duration: Signed = 0.0
    time_of_day: list[Signed] = Field([0.0] * 6, min_length=6, max_length=6)


class Segment(Section):
    emult: Number | None = Field(None, ge=1, le=1e3)
    curve: Name | None = None
    restrictions: dict[Name, Amount] = Field({}, max_length=MOST_RESTRICTIONS)
    connection: Cost = (0.0, 0.0)
    other_carrier: Cost = (0.0, 0.0)
    other_time: Cost = (0.0, 0.0)
    time_of_day: Names = []
    tolerance: Amount | None = None
    early: SCurve | None = None
    late: SCurve | None = None
    logit: Logit | None = None


class System(Section):
    optimizer: Annotated[OptimizerName, _or_instance_of(Optimizer), PlainSerializer(name_of)]
    forecast: Annotated[ForecastName, _or_instance_of(Forecaster), PlainSerializer(name_of)] = "standard"
    unconstrain: Annotated[bool | Literal["em", "average"], WrapValidator(_flag_or_method)] = True
    frat5: Ratio | Name | None = Field(None, union_mode="left_to_right")
    sellup: str | None = None
    adjustment: Number = Field(0.0, ge=0, le=10)
    nesting: Literal["value", "class"] = "value"
    buckets: Count | None = Field(None, ge=2, le=256)
    lp: LpName = "smooth"
    bucket_rule: BucketRule = "width"
    proration: Proration = "distance"
    explore: Share = 0.0
    match_rivals: bool = False
    overbook: bool = True
    forecast_by: Literal["path", "leg"] = "path"
    alpha: Number = Field(USUAL_ALPHA, gt=0, le=1)
    q_variance: Number = Field(2.0, ge=0, le=100)
    adjustment_form: Literal["frat5", "mr", "ki"] = "frat5"
    daily: bool = False
    bid_price_vector: bool = True


class Leg(Section):
    carrier: Name
    flight: Name
    origin: Name
    destination: Name
    capacity: Count = Field(ge=0, le=MAX_SEATS)
    departs: Time
    arrives: Time
    distance: Positive | None = None
    cabin: Name | None = None


class Itinerary(Section):
    carrier: Name
    flights: list[Name] = Field(min_length=1, max_length=MAX_LEGS_PER_PATH)


class MarketDemand(Section):
    origin: Name
    destination: Name
    segment: Name
    demand: Amount
    reference_fare: Positive
    curve: Name | None = None
    distance: Positive | None = None
    time_of_day: Names = []
    tolerance: Amount | None = None


class Fare(Section):
    carrier: Name | None = None
    origin: Name
    destination: Name
    fare_class: Name = Field(alias="class")
    fare: Positive
    advance_purchase: Amount = 0.0
    restrictions: list[Name] = Field([], max_length=MOST_RESTRICTIONS)
    cabin: Name | None = None


class HubSegment(Section):
    share: Share
    reference_fare: Positive


class Hubs(Section):
    """A generated network in the shape of PODS network D."""

    seed: Count = Field(0, ge=0, lt=2**32)
    cities: Count = Field(20, ge=1, le=100)
    banks: Count = Field(3, ge=1, le=6)
    seats: Count = Field(100, ge=1, le=MAX_SEATS)
    city_cv: Share = 0.25
    local_share: Number = Field(0.35, gt=0, lt=1)
    lowest_fare: tuple[Positive, Amount] = (50.0, 0.06)
    fares: list[Positive]
    restrictions: dict[Name, list[Name]] = {}
    segments: dict[Name, HubSegment] = Field(min_length=1)


class Settings(Section):
    format_version: Literal[1] = 1
    run: Run = Run.model_validate({})
    passengers: Passengers = Passengers.model_validate({})
    booking: Booking
    curves: dict[Name, Curve]
    frat5: dict[Name, Frat5Curve] = {}
    time_of_day: dict[Name, Annotated[list[Amount], Field(min_length=24, max_length=24)]] = {}
    places: dict[Name, Airport] = {}
    segments: dict[Name, Segment]
    systems: dict[Name, System] = {}
    carriers: dict[Name, Name] = Field(min_length=1, max_length=MOST_CARRIERS)
    scenarios: dict[Name, dict[Name, Name]] = Field({}, max_length=MOST_SCENARIOS)
    hubs: Hubs | None = None
    legs: list[Leg] = []
    paths: list[Itinerary] = []
    demands: list[MarketDemand] = []
    fares: list[Fare] = []


BUILT_IN = {name: System.model_validate({"optimizer": name}) for name in ("fcfs", *PRESETS)}


class Faults:
    """Faults in the settings, each with the keys that lead to it, so that the reader can name the file."""

    def __init__(self) -> None:
        self.found: list[tuple[Place, str, str]] = []

    def add(self, place: Place, fault: str, remedy: str) -> None:
        if (place, fault, remedy) not in self.found[-1:]:
            self.found.append((place, fault, remedy))

    def known(self, place: Place, name: str | None, among: Any, what: str) -> bool:
        if name not in among:
            choices = f"Choose one of {', '.join(list(among)[:12])}, or define it" if among else "Define it"
            self.add(place, f"there is no {what} named {name}", choices)
        return name in among

    def stop_if_any(self) -> None:
        if self.found:
            raise SettingsFault(self.found)


class SettingsFault(Exception):
    def __init__(self, found: list[tuple[Place, str, str]]) -> None:
        super().__init__(found)
        self.found = found


def curve_by_frame(curve: dict[float, float], days: Floats, place: tuple[str, str], faults: Faults) -> Floats:
    keys = -1.0 - np.arange(len(days)) if -1 in curve else days
    if set(curve) != set(keys):
        listed = ", ".join(f"{day:g}" for day in days[:20])
        faults.add(
            place, "the curve does not match the frames", f"Give one value for each of the days {listed}"
        )
        faults.stop_if_any()
    return np.array([curve[key] for key in keys])
