"""A header in two rows, such as Fare above Y and Q, which is refused with the one row to write instead."""

from collections.abc import Sequence

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.headings import NUMBER, meanings
from fareadj_jax.io.parsing.sheet import MAX_COLUMNS

SPANNING = {"fare", "demand", "product_demand", "price_demand", "sd", "weight", "open", "bookings"}
NAMING = {"leg", "path"}


def check_one_header_row(name: str, rows: Sequence[Sequence[str]], header: int) -> None:
    width = min(max(map(len, rows[header : header + 2])), MAX_COLUMNS)
    above, own, below = (
        [cell.strip() for cell in [*(rows[k] if 0 <= k < len(rows) else ()), *[""] * width][:width]]
        for k in (header - 1, header, header + 1)
    )
    for k, heading in enumerate(own[:-1]):
        if not (measures := meanings([heading]) & SPANNING):
            continue
        if own[k + 1] in ("", heading) and below[k] and below[k + 1] and _goes_on(own, below, k):
            first, label = header + 1, below[k]
        elif heading in own[k + 1 :] and above[k] and above[own.index(heading, k + 1)] not in ("", above[k]):
            first, label = header, above[k]
        else:
            continue
        fault = f"the header takes up rows {first} and {first + 1}"
        remedy = (
            "Write one header row, with no merged cells, and join the two parts of each heading, as in "
            f"{min(measures)}_{label[:40]}"
        )
        raise InputError(InputProblem(fault, remedy, name, first, heading))


def _goes_on(header: list[str], below: list[str], k: int) -> bool:
    """Whether the next row has more headings. A row of data would name its leg or path."""
    names = [cell for heading, cell in zip(header, below, strict=True) if meanings([heading]) & NAMING]
    if names:
        return all(not cell or meanings([cell]) & NAMING for cell in names)
    return bool(meanings(below) & NAMING) or not (header[0] or NUMBER.fullmatch(below[k][:40]))
