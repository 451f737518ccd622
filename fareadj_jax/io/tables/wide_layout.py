"""What the columns of a wide table hold, judged by its header. What could mean two things is refused."""

import re
from typing import NamedTuple, NoReturn

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.headings import meanings
from fareadj_jax.io.parsing.schema import DEMANDS, Schema
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.stacking import as_text
from fareadj_jax.io.parsing.table import listed
from fareadj_jax.io.tables.wide_headings import (
    BARE_CLASS,
    MEASURES,
    Spread,
    currency_in,
    day_in,
    may_be_numbering,
    spreads_in,
)
from fareadj_jax.io.tables.wide_labels import doubtful_classes, other_meaning

# One value of these may be a total, or may hold for each class or frame.
AMOUNTS = {*DEMANDS, "sd", "bookings", "arrivals"}
BY_CLASS = {*DEMANDS, "sd", "bookings", "fare", "open", "weight"}
NEARLY_A_DAY = re.compile(r"(?i)[dtx]?[ +<>=-]*[0-9].*")
CLASS_OR_DAY = "Add a class column if they are days, or a days_prior column if they are classes"


class Key(NamedTuple):
    """What a column is for. None leaves it to the row, or stands for every frame."""

    fare_class: str | None
    day: int | None


class WideLayout(NamedTuple):
    columns: dict[str, dict[Key, int]]  # the positions of each measure
    keys: list[Key]  # one for each row that a wide row becomes

    def positions(self, key: Key) -> dict[str, int]:
        """Of each measure. A column with no day serves every frame of its class."""
        timeless = key._replace(day=None)
        return {
            measure: found[key if key in found else timeless]
            for measure, found in self.columns.items()
            if key in found or timeless in found
        }

    def own(self, key: Key) -> dict[str, int]:
        """The columns that serve no other key."""
        return {measure: found[key] for measure, found in self.columns.items() if key in found}


def find_layout(sheet: Sheet, schema: Schema) -> WideLayout | None:
    present = meanings(sheet.header)
    lacking = {"class", "days_prior"} & {column.name for column in schema.columns} - present
    if not lacking:
        return None
    measures = {column.name for column in schema.columns if column.name in MEASURES and not column.is_text}
    spreads, plain = spreads_in(sheet.header, measures), present & measures
    if "class" in lacking:
        keyed = _by_class(sheet, spreads, has_days="days_prior" in present)
    else:
        keyed = _by_frame(sheet, schema, spreads, plain)
    if not keyed:
        return None
    layout = _arranged(sheet, keyed)
    _check_plain_columns(sheet, layout, plain)
    _check_complete(sheet, layout)
    _check_currency(sheet, layout)
    return layout


def _refuse(sheet: Sheet, position: int, fault: str, remedy: str) -> NoReturn:
    raise InputError(
        InputProblem(fault, remedy, sheet.name, sheet.header_row, sheet.header[position].strip())
    )


def _by_class(sheet: Sheet, spreads: list[Spread], *, has_days: bool) -> dict[Spread, Key]:
    spreads = [spread for spread in spreads if spread.measure in BY_CLASS]
    labels = list(dict.fromkeys(spread.label for spread in spreads))
    bare = [k for k, heading in enumerate(sheet.header) if BARE_CLASS.fullmatch(heading.strip())]
    if len(bare) > 1:
        name = sheet.header[bare[0]].strip()
        remedy = f"If they are classes, write one header row with headings such as fare_{name}, demand_{name}"
        _refuse(sheet, bare[0], "there is no class column, and nothing says what such columns hold", remedy)
    if len(spreads) < 2 or (len(labels) == 1 and not BARE_CLASS.fullmatch(labels[0])):
        return {}
    keys = {label: Key(label, None) for label in labels}
    if not has_days:
        pairs = {label: pair for label in labels if (pair := _class_and_day(label, labels))}
        names = [name for name, _ in pairs.values()]
        pairs = {
            label: pair for label, pair in pairs.items() if pair[0] in labels or names.count(pair[0]) > 1
        }
        all_days = all(day_in(label) is not None for label in labels) and not may_be_numbering(labels)
        # Eco 10 and Eco 20 may be two classes, unless Eco or another class with such numbers is there too.
        lone_class = len({name for name, _ in pairs.values()} - set(labels)) == 1 == len(set(names))
        if all_days or lone_class:
            fault = f"the numbers in {listed(list(pairs) or labels)} may stand for classes or days prior"
            _refuse(sheet, spreads[0].position, fault, CLASS_OR_DAY)
        _check_days(sheet, spreads[0], [day for _, day in pairs.values()])
        keys |= {label: Key(name, day_in(day)) for label, (name, day) in pairs.items()}
    keyed = {spread: keys[spread.label] for spread in spreads}
    _check_classes(sheet, keyed)
    return keyed


def _check_classes(sheet: Sheet, keyed: dict[Spread, Key]) -> None:
    """Classes share their seats, so columns that are something else would overfill one aircraft."""
    names = {spread: key.fare_class or "" for spread, key in keyed.items()}
    stated = {
        name
        for spread, name in names.items()
        if re.search(rf"(?i)class[ _]+{re.escape(name)}", sheet.header[spread.position])
    }
    doubtful = [name for name in doubtful_classes(dict.fromkeys(names.values())) if name not in stated]
    if doubtful:
        first = next(spread for spread, name in names.items() if name == doubtful[0])
        fault = f"{listed(doubtful)} in the headings may name fare classes, or something else"
        remedy = (
            "If they are classes that sell the same seats, write class before each name, as in "
            f"{first.measure}_class_{first.label}. If they are departures or cabins, give each its own rows "
            "and leg name. If they are scenarios, versions or currencies, keep one. Both need a class column"
        )
        _refuse(sheet, first.position, fault, remedy)


def _class_and_day(label: str, labels: list[str]) -> tuple[str, str] | None:
    """The two parts of a label such as Y_28. The day may come first where Y is a label too."""
    for gap in reversed(list(re.finditer(r"[\s_.,']+", label))):
        left, right = label[: gap.start()], label[gap.end() :]
        if day_in(right) is not None:
            return left, right
        if day_in(left) is not None and right in labels:
            return right, left
    return None


def _by_frame(sheet: Sheet, schema: Schema, spreads: list[Spread], plain: set[str]) -> dict[Spread, Key]:
    spreads = [spread for spread in spreads if day_in(spread.label) is not None]
    # Beside a column's own heading, such as fare, fare_1 and fare_2 are only more columns. Demand is never
    # passed over so, unless it is the total of the two kinds.
    is_split = {"product_demand", "price_demand"} <= plain
    if not any(
        not is_split if "demand" in sheet.header[spread.position].lower() else spread.measure not in plain
        for spread in spreads
    ):
        spreads = []
    bare = [k for k, heading in enumerate(sheet.header) if day_in(heading) is not None]
    if len(bare) > 1 and (measure := _held(sheet, schema, bare[0], plain | {it.measure for it in spreads})):
        spreads += [Spread(k, measure, sheet.header[k].strip()) for k in bare]
        _check_no_frame_is_lost(sheet, bare, {spread.position for spread in spreads})
    if len({spread.label for spread in spreads}) < 2:
        return {}
    _check_days(sheet, spreads[0], [spread.label for spread in spreads])
    return {spread: Key(None, day_in(spread.label)) for spread in spreads}


def _check_no_frame_is_lost(sheet: Sheet, bare: list[int], read: set[int]) -> None:
    """Refuse an unknown heading that looks like a day, or that stands between the days."""
    for k, heading in enumerate(map(str.strip, sheet.header)):
        if (
            k in read
            or meanings([heading])
            or not (bare[0] < k < bare[-1] or NEARLY_A_DAY.fullmatch(heading))
        ):
            continue
        text = as_text(str(k), sheet.cells.collect_schema()[str(k)])
        if heading or sheet.select([(text.str.strip_chars() != "").any()]).item():
            remedy = "Head it with the day on which its frame starts, or remove it if it is no frame"
            fault = f"the heading of column number {k + 1} is not a number of days, as those beside it are"
            _refuse(sheet, k, fault, remedy)


def _held(sheet: Sheet, schema: Schema, first: int, given: set[str]) -> str | None:
    """What the columns that are headed by a day alone must hold, if the table lacks anything."""
    needed = [column.name for column in schema.columns if column.required and not column.is_text]
    lacking = [name for name in needed if name in MEASURES and name not in given]
    if schema.name == "products" and not given & set(DEMANDS):
        lacking.append("demand")
    if schema.name == "sellup" and "beta" not in needed and not given & {"beta", "frat5"}:
        lacking += ["beta", "frat5"]
    if lacking in ([], ["demand"], ["frat5"], ["beta"]):
        return next(iter(lacking), None)
    day = sheet.header[first].strip()
    if "bookings" in lacking:
        fault = "the columns of days may hold the bookings made in each frame, or those on hand"
        remedy = f"Give the bookings made in each frame, under headings such as bookings_{day}"
    else:
        fault = "nothing says what the columns of days hold"
        remedy = f"Say it in each heading, as in {' or '.join(f'{name}_{day}' for name in lacking)}"
    _refuse(sheet, first, fault, remedy)


def _check_days(sheet: Sheet, first: Spread, labels: list[str]) -> None:
    if may_be_numbering(labels):
        fault = "the headings may number the frames, or give their days prior"
        remedy = f"Head each with D- and the day on which its frame starts, as in {first.measure}_D-28"
        _refuse(sheet, first.position, fault, remedy)
    if other := other_meaning(labels):
        fault = f"{listed(list(dict.fromkeys(labels)))} in the headings may be days prior, or {other}"
        example = re.sub(r"[0-9]+$", lambda day: f"D{day[0]}", first.label.lstrip("xX").removesuffix(".0"))
        remedy = (
            f"If they are days prior, write D before each number, as in {first.measure}_{example}. If not, "
            f"give only the {first.measure} that is expected for one departure, with no number in its heading"
        )
        _refuse(sheet, first.position, fault, remedy)


def _arranged(sheet: Sheet, keyed: dict[Spread, Key]) -> WideLayout:
    columns: dict[str, dict[Key, int]] = {}
    for (position, measure, label), key in keyed.items():
        if (first := columns.setdefault(measure, {}).setdefault(key, position)) != position:
            fault = f"both this and {sheet.header[first].strip()} would be the {measure} of {label}"
            _refuse(sheet, position, fault, "Keep one of them, or say in each heading what it holds")
    timed = {key.fare_class for key in keyed.values() if key.day is not None}
    keys = [
        key for key in dict.fromkeys(keyed.values()) if key.day is not None or key.fare_class not in timed
    ]
    return WideLayout(columns, keys)


def _refuse_total(sheet: Sheet, position: int, measure: str, each: str) -> NoReturn:
    fault = f"other columns are for one {each} each, so it is unclear what this one covers"
    _refuse(sheet, position, fault, f"Give {measure} only in a column for each {each}")


def _check_plain_columns(sheet: Sheet, layout: WideLayout, plain: set[str]) -> None:
    each, unclear = ("frame", AMOUNTS) if layout.keys[0].fare_class is None else ("class", BY_CLASS)
    for k, heading in enumerate(sheet.header):
        for measure in meanings([heading]) & plain & {*unclear, *layout.columns}:
            _refuse_total(sheet, k, measure, each)


def _check_complete(sheet: Sheet, layout: WideLayout) -> None:
    has_days = any(key.day is not None for key in layout.keys)
    for key in layout.keys:
        first, each = min(layout.own(key).values()), "class" if key.day is None else "frame"
        if has_days and key.day is None:
            remedy = "Add them, or add a days_prior column if the numbers are part of the classes' names"
            _refuse(sheet, first, "this class has no column for each frame, as others do", remedy)
        for measure, found in layout.columns.items():
            if measure not in layout.positions(key):
                fault = f"there is no {measure} column for the same {each} as this one"
                remedy = f"Add it with the same spelling, or remove this column if it is not for a {each}"
                _refuse(sheet, first, fault, remedy)
            if key.day is not None and measure in AMOUNTS and key._replace(day=None) in found:
                _refuse_total(sheet, found[key._replace(day=None)], measure, "frame")


def _check_currency(sheet: Sheet, layout: WideLayout) -> None:
    stated = {currency_in(sheet.header[k]): k for k in layout.columns.get("fare", {}).values()}
    if len(others := [k for currency, k in stated.items() if currency]) > 1:
        fault = f"this is not in the currency of {sheet.header[others[0]].strip()}"
        _refuse(sheet, others[1], fault, "Convert all fares to one currency")
