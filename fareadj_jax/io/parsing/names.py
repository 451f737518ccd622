"""Identifiers: kept as typed, and never a formula when a spreadsheet opens our CSV."""

from typing import TypeVar

import polars as pl

Text = TypeVar("Text", pl.Series, pl.Expr)

BLANKS = " \t\r\n\v\f\0\x85\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"
# A spreadsheet in another locale starts a new cell after a semicolon or tab, whatever our quotes say.
CELL_START = r"(^|[;\t\r\n])"
FORMULA = r"""(['" ]*[=+\-@\uff1d\uff0b\uff0d\uff20])"""
# SUM in capitals is an airport.
TOTAL = (
    r"^(?:(?i:(?:.+ |sub-?)?totals?|totale|totaal|totalt|summe|summa|gesamt|gesamtergebnis|average|итого)"
    r"|[Ss]um|合計|合计|总计) ?:?$"
)


def defused(text: pl.Series) -> pl.Series:
    """Put an apostrophe before what would be a formula. Text that has one gets another, so it reads back."""
    if not text.unique().str.contains(CELL_START + FORMULA).any():
        return text
    return text.str.replace_all(CELL_START + FORMULA, "${1}'${2}")


def undefused(text: Text) -> Text:
    return text.str.replace_all(f"{CELL_START}'{FORMULA}", "${1}${2}")


def tidied(text: pl.Series, *, from_csv: bool) -> pl.Series:
    """Without outer spaces, and with one encoding for accents and spaces that look alike. Empty is null."""
    text = text.str.strip_chars(BLANKS).str.normalize("NFC").str.replace_all("[\xa0\u202f]", " ")
    if from_csv:
        text = text.str.replace(r'^="([0-9]+)"$', "$1")  # how exports keep zeros from a spreadsheet
        text = undefused(text)
    return text.replace("", None)


def lookalikes(names: pl.Series) -> list[str]:
    """The first names, if any, that differ only in letter case, spacing or a final stop."""
    folded = names.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s\p{Cf}]|\.$", "")
    repeated = folded.filter(folded.is_duplicated())
    return names.filter(folded == repeated[0]).to_list() if len(repeated) else []
