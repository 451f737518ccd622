"""Numbers as people write them: 1,234.5 and 1.234,5 and $1 234.

A cell such as 1,200 has two readings. The decimal mark that its column shows elsewhere settles it, else
the mark that the sheet shows, else the user's option. Nothing else does.
"""

from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from fareadj_jax.io.parsing.names import BLANKS
from fareadj_jax.io.parsing.sheet import Sheet

CODES = (
    "AED ARS AUD BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES KRW KWD MXN MYR "
    "NGN NOK NZD PEN PHP PKR PLN QAR RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
CURRENCY = rf"(?:US|AU|CA|NZ|HK|[ACRS])?\$|[€£¥₹₩₽₺₪₫฿₱₦₴円元]|kr\.?|zł|Kč|Fr\.|{CODES.replace(' ', '|')}"
SAME_CURRENCY = {"EUR": "€", "GBP": "£", "USD": "$", "US$": "$", "JPY": "¥", "INR": "₹", "kr.": "kr"}
# Full-width forms, the typographic minus and apostrophe, and the spaces that go between thousands.
PLAIN = {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
PLAIN |= {"\u2212": "-", "\u2019": "'", "\uffe5": "¥"} | dict.fromkeys("\xa0\u2009\u202f", " ")
MARKS = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, and then the one between thousands
# A number that only a decimal point explains.
SHOWS_POINT = r"^(?:\d*\.(?:\d{1,2}|\d{4,})|(?:0|\d{4,})\.\d+)$"


class Refusal(NamedTuple):
    """Cells to refuse, by their text. In `fault`, {typed} stands for the cell."""

    cells: pl.Series
    fault: str
    remedy: str


class Parsed(NamedTuple):
    typed: pl.Series  # each distinct cell
    value: pl.Series  # null where there is none
    refusals: list[Refusal]
    notices: list[str]


def literal(text: str) -> str:
    """The user's text, fit to be part of a fault's template."""
    return text[:40].replace("{", "{{").replace("}", "}}")


def readings(typed: pl.Series, *, money: bool, share: bool) -> pl.DataFrame:
    """The value of each distinct cell under either decimal mark, and its currency."""
    text = pl.col("typed").str.strip_chars(BLANKS).str.replace_many(PLAIN)
    frame = typed.unique(maintain_order=True).drop_nulls().to_frame("typed")
    frame = frame.with_columns(text=text, currency=pl.lit(None, pl.String), divisor=1.0)
    text = pl.col("text")
    if money:
        before, after = rf"^(-?)({CURRENCY}) *", rf" *({CURRENCY})$"
        leading = text.str.extract(before, 2)
        frame = frame.with_columns(
            currency=pl.coalesce(leading, text.str.extract(after, 1)).replace(SAME_CURRENCY),
            text=pl.when(leading.is_null())
            .then(text.str.replace(after, ""))
            .otherwise(text.str.replace(before, "$1")),
        )
    if share:
        percent = text.str.ends_with("%")
        frame = frame.with_columns(text=text.str.replace(" ?%$", ""), divisor=1.0 + 99.0 * percent)
    return frame.with_columns(**{mark: _value(text, *MARKS[mark]) / pl.col("divisor") for mark in MARKS})


def _value(text: pl.Expr, decimal: str, thousands: str) -> pl.Expr:
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}(?:[{gap}][0-9]{{3}})+" for gap in (thousands, " ", "'"))
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if thousands == "," else ""
    fraction = rf"(?:[{decimal}][0-9]*)?"
    pattern = rf"^[+-]?(?:(?:{grouped}{lakhs}){fraction}|[0-9]*{fraction}(?:[eE][+-]?[0-9]+)?)$"
    digits = text.str.replace_all(f"[{thousands} ']", "").str.replace(decimal, ".", literal=True)
    return pl.when(text.str.contains(pattern)).then(digits.cast(pl.Float64, strict=False))


def settle(sheet: Sheet, columns: Mapping[str, pl.DataFrame], doubted: set[str]) -> dict[str, Parsed]:
    """Choose between the `readings` of each column.

    With nothing to go on, 1.200 is 1.2 as in any program's output, except in the `doubted` columns.
    """
    shown = {name: _evidence(frame) for name, frame in columns.items()}
    in_sheet = {mark: cell for marks in shown.values() for mark, cell in marks.items()}
    has_commas = any(frame["text"].str.contains(",", literal=True).any() for frame in columns.values())
    parsed = {}
    for name, frame in columns.items():
        marks, refusals, notices = shown[name] or in_sheet, [], []
        unclear = frame.filter(pl.col("point") != pl.col("comma"))
        mark = next(iter(marks)) if len(marks) == 1 or shown[name] else sheet.dialect.decimal
        if len(shown[name]) > 1:
            fault = f"'{{typed}}' and '{literal(marks[str(mark)])}' have different decimal marks"
            others = frame.filter(
                pl.col(str(mark)).is_null() & pl.any_horizontal(pl.col(*MARKS).is_not_null())
            )
            refusals.append(Refusal(others["typed"], fault, "Write them all in one way"))
        elif len(unclear) and mark is None and (name in doubted or has_commas):
            fault = "'{typed}' is ambiguous, as nothing shows if its mark is for decimals or thousands"
            remedy = "Name the decimal mark with --decimal point or --decimal comma"
            refusals.append(Refusal(unclear["typed"], fault, remedy))
        elif len(unclear) and mark:
            cell = unclear.row(0, named=True)
            reason = f"see '{marks[mark]}'" if len(marks) == 1 else "as stated"
            if cell[mark] >= 1000 or sheet.dialect.decimal not in (None, mark):
                notices.append(
                    f"{sheet.name}: read {name} '{cell['typed']}' as {cell[mark]:.10g}, as the decimal mark "
                    f"is a {mark} ({reason})."
                )
        value = frame.select(pl.coalesce(mark or "point", *MARKS)).to_series()
        parsed[name] = Parsed(frame["typed"], value, refusals, notices)
    return parsed


def _evidence(frame: pl.DataFrame) -> dict[str, str]:
    """For each decimal mark, the first cell that only it explains. The commoner mark comes first."""
    only = {
        mark: frame.filter(pl.col(mark).is_not_null() & pl.col(other).is_null())["typed"]
        for mark, other in zip(MARKS, reversed(MARKS), strict=True)
    }
    return {
        mark: only[mark][0] for mark in sorted(only, key=lambda mark: -len(only[mark])) if len(only[mark])
    }
