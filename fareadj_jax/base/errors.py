"""The error that every kind of bad input raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class InputProblem:
    """One fault in the input: what it is, what to do about it, and where it is."""

    fault: str
    remedy: str
    file: str | None = None
    row: int | None = None
    column: str | None = None

    def __str__(self) -> str:
        row = None if self.row is None else f"row {self.row}"
        column = None if self.column is None else f"column {self.column}"
        place = ", ".join(part for part in (self.file, row, column) if part)
        return f"{place}{': ' if place else ''}{self.fault}. {self.remedy}."


class InputError(ValueError):
    """Input that cannot be used. The message has a line for each problem, with its place and remedy.

    Examples:
        >>> try:
        ...     fa.bellman([100], [-2], seats=1)
        ... except fa.InputError as error:
        ...     print(len(error.problems))
        1
    """

    def __init__(self, *problems: InputProblem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(str(problem) for problem in self.problems)


@contextmanager
def faults_of(place: str) -> Iterator[None]:
    """Name the user's own code as the place of any fault found inside."""
    try:
        yield
    except InputError as error:
        raise InputError(*(replace(each, file=each.file or place) for each in error.problems)) from error
