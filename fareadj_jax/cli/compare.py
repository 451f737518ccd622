"""`fareadj compare`."""

from pathlib import Path
from typing import TYPE_CHECKING

from fareadj_jax.cli.options import Format
from fareadj_jax.cli.reporting import NO_REPORT, Reporting
from fareadj_jax.cli.screen import logged_as_notes, note, say, say_table, say_written

if TYPE_CHECKING:
    from fareadj_jax.workflows.compare import Comparison

ROWS_SHOWN = 10


def compare(
    old: Path,
    new: Path,
    /,
    *,
    out: Path | None = None,
    format: Format = "csv",
    reporting: Reporting = NO_REPORT,
) -> None:
    """List the classes that opened and closed between two runs, and the bid prices and inputs that changed.

    Args:
        old: A folder that optimize wrote, such as last night's.
        new: Another, such as tonight's, or one from an edited table of fares or factors.
        out: The folder for the whole lists. Without it, only their tops are printed.
        format: Of the result tables.
    """
    from fareadj_jax.workflows import compare as workflow

    reporting.check(out)
    with logged_as_notes():
        reporting.check_output(out, "compare", workflow.Comparison, format)
        result = workflow.compare(old, new)
        files = reporting.write(result, out, format)
    note(result.notices)
    _summarise(result)
    say_written(files)


def _summarise(result: "Comparison") -> None:
    from fareadj_jax.reporting.changes import headline, listings

    say(headline(result))
    for listing in listings(result, ROWS_SHOWN):
        say()
        forms = [form for _, form in listing.columns.values()]
        rows = listing.rows.select(list(listing.columns)).iter_rows()
        cells = (
            ["" if it is None else form.format(it) for it, form in zip(row, forms, strict=True)]
            for row in rows
        )
        say(f"{listing.title}:")
        say_table([heading for heading, _ in listing.columns.values()], cells, forms.count("{}"))
