"""The options that ask for `report.html`, and the writing of results with it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from fareadj_jax.base.errors import InputError, InputProblem

if TYPE_CHECKING:
    from fareadj_jax.io.output.results import Results
    from fareadj_jax.network.network import Network


@Parameter(name="*", group="Report")
@dataclass(frozen=True, kw_only=True)
class Reporting:
    """Whether to write the report.

    Args:
        report: Also write report.html, one page of charts that opens offline.
    """

    report: bool = False

    def _asked(self, kind: str) -> tuple[str, ...]:
        return getattr(self, kind, ())

    @property
    def wanted(self) -> bool:
        return bool(self.report or self._asked("leg") or self._asked("path"))

    def check(self, out: Path | None) -> None:
        if self.wanted and not out:
            raise InputError(InputProblem("the report needs a folder", "Add --out DIR"))

    def check_output(
        self,
        out: Path | None,
        command: str,
        kind: type["Results"],
        format: str,
        optional: Collection[str] = (),
    ) -> None:
        """Refuse a folder that will not do, or a file in the way, before the long work."""
        from fareadj_jax.io.output.results import check_output

        if out:
            check_output(out, command, kind, format, self.wanted, optional)

    def check_names(self, legs: Sequence[str], paths: Sequence[str]) -> None:
        """Refuse a misspelt name before the long work."""
        from fareadj_jax.reporting.focus import checked_names

        checked_names("leg", self._asked("leg"), legs)
        checked_names("path", self._asked("path"), paths)

    def check_network(self, network: "Network") -> None:
        """As `check_names`. A schedule's legs may be asked for with a departure or a cabin."""
        from fareadj_jax.network.timetable import DatedNetwork
        from fareadj_jax.reporting.focus import chosen_rows

        if not isinstance(network, DatedNetwork):
            self.check_names(network.legs, network.paths)
        elif self.wanted:
            chosen_rows("leg", self._asked("leg"), network.resources.names)
            chosen_rows("path", self._asked("path"), network.patterns.names.select("path"))

    def write(self, result: "Results", out: Path | None, format: str) -> list[Path]:
        if not out:
            return []
        if not self.wanted:
            return result.write(out, format)
        from fareadj_jax.reporting.reports import report

        return result.write(
            out, format, report=report(result, legs=self._asked("leg"), paths=self._asked("path"))
        )


@Parameter(name="*", group="Report")
@dataclass(frozen=True, kw_only=True)
class PathReporting(Reporting):
    """And which paths it shows.

    Args:
        path: Show this path in the report. Repeat it for several.
    """

    path: Annotated[tuple[str, ...], Parameter(show_default=False)] = ()


@Parameter(name="*", group="Report")
@dataclass(frozen=True, kw_only=True)
class FocusedReporting(PathReporting):
    """And which legs.

    Args:
        leg: Show this leg in the report. Repeat it for several.
    """

    leg: Annotated[tuple[str, ...], Parameter(show_default=False)] = ()


NO_REPORT = FocusedReporting()
