"""How the exported classes show in `help` and in a notebook."""

import inspect
from collections.abc import Iterable
from html import escape

MOST_LISTED = 10


class ShowsPublicNames(type):
    """Keeps `help` and `inspect.signature` to the names that are promised.

    Those are the class's `_PUBLIC`, or else all that start with a letter.
    """

    def _is_public(cls, name: str) -> bool:
        listed = getattr(cls, "_PUBLIC", None)
        return not name.startswith("_") if listed is None else name in listed

    def __dir__(cls) -> list[str]:
        return [name for name in super().__dir__() if cls._is_public(name)]

    @property
    def __signature__(cls) -> inspect.Signature:
        _, *fields = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
        return inspect.Signature([field for field in fields if cls._is_public(field.name)])


def name_of(method: object) -> str:
    """What results call a method. A user's object goes by its `name`, or else by its class."""
    return method if isinstance(method, str) else str(getattr(method, "name", type(method).__name__))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def html_text(text: str) -> str:
    """Safe in a page, with control characters spelt out."""
    return escape("".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text))


def first_few(items: Iterable[object]) -> list[str]:
    listed = [str(item) for item in items]
    rest = len(listed) - MOST_LISTED
    return listed if rest <= 0 else [*listed[:MOST_LISTED], f"and {rest:,} more"]


def html_card(title: str, rows: Iterable[tuple[str, str]], notices: Iterable[str]) -> str:
    """A title, a table of labels and values, and notices. All are plain text."""
    cells = "".join(
        f'<tr><th>{html_text(label)}</th><td style="text-align:left">{html_text(value)}</td></tr>'
        for label, value in rows
    )
    notes = "".join(f"<li>{html_text(notice)}</li>" for notice in first_few(notices))
    return f"<div><b>{html_text(title)}</b><table>{cells}</table>{notes and f'<ul>{notes}</ul>'}</div>"
