"""A report's parts, and their rendering as one HTML page that fetches nothing and reads without scripts."""

import base64
import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, cached_property
from html import escape
from importlib.resources import files
from typing import Any

import polars as pl
import vl_convert

from fareadj_jax.base.display import ShowsPublicNames, html_text

PAGE_BYTES, INPUTS_IN_VIEW = 10_000_000, 8
RUNTIME = "window.vegaEmbed = vegaEmbed;"
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
# XML has no place for most of these, and the renderer aborts the process when it meets one.
UNDRAWABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
# The renderer cuts a long label by UTF-16 units, and fails if that splits one of these.
TWO_UNITS = re.compile(r"[\U00010000-\U0010ffff]")
# It also takes these names for the members that every JavaScript object has.
INHERITED = re.compile(
    r"constructor|hasOwnProperty|isPrototypeOf|propertyIsEnumerable|to(Locale)?String|valueOf|__\w+__"
)
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2733; background: #fff; max-width: 1120px;
       margin: 0 auto; padding: 24px 24px 64px; overflow-wrap: anywhere }
h1 { font-size: 26px; line-height: 1.25; margin: 4px 0 20px }
h2 { font-size: 19px; margin: 40px 0 4px; padding-top: 16px; border-top: 1px solid #dde3ea }
p, li { max-width: 80ch; color: #44505e } p { margin: 0 0 14px }
.figures, .charts { display: flex; flex-wrap: wrap; gap: 20px 28px; margin-bottom: 16px }
.figures div { background: #f1f5f9; border-radius: 8px; padding: 10px 18px; color: #44505e }
.figures b { display: block; font-size: 22px; color: #1d2733 }
figure { margin: 0; max-width: 100% } svg { max-width: 100%; height: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 4px 14px; border-bottom: 1px solid #e7ebf0; text-align: left; min-width: 6ch }
th { overflow-wrap: normal } .number { text-align: right } td.number { white-space: nowrap }
#exceptions td { min-width: 9ch } #exceptions td:first-child { min-width: 19ch }
h3 { font-size: 17px; margin: 16px 0 2px } table { margin-bottom: 16px }
select { font: inherit; max-width: 100% }
td button { font: inherit; color: #2563a8; background: none; border: 0; padding: 0; cursor: pointer;
            text-align: left; text-decoration: underline }
.controls { display: flex; flex-wrap: wrap; gap: 6px 28px; margin-bottom: 8px }
.controls input { font: inherit }
.vega-bind-name { margin-right: 6px } .vega-bind-radio label { margin-right: 10px }
"""


@dataclass(frozen=True)
class Section:
    """`columns` gives the table's heading and format for each column to show."""

    title: str
    text: str
    charts: Mapping[str, Any] = field(default_factory=dict)
    table: pl.DataFrame | None = None
    columns: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    name: str | None = None  # by which the script finds it


@dataclass(frozen=True)
class Contents:
    answer: str
    figures: Mapping[str, str]
    sections: Sequence[Section]
    assumptions: Sequence[str] = ()
    explorer_data: Callable[[int], str] | None = None  # from the number of letters that there is room for


class Report(metaclass=ShowsPublicNames):
    """What `report` returns. In a notebook it shows as the page, and each of its charts shows by itself.

    Examples:
        >>> report = fa.report(fa.optimize(fa.Problem([400, 150], [6, 30], seats=20)))
        >>> any(name.startswith("frontier") for name in report.charts)
        True
    """

    _PUBLIC = ("charts", "html")

    def __init__(self, contents: Contents, summary: Mapping[str, Any]) -> None:
        self._contents, self._summary = contents, summary

    @property
    def charts(self) -> dict[str, Any]:
        """Altair charts, by name."""
        return {name: chart for section in self._contents.sections for name, chart in section.charts.items()}

    @cached_property
    def html(self) -> str:
        """The whole page."""
        contents, name = self._contents, f"fareadj {self._summary['command']}"
        figures = (
            f"<div><b>{html_text(value)}</b>{html_text(label)}</div>"
            for label, value in contents.figures.items()
        )
        scripts = _scripts() if contents.explorer_data else ()
        digests = (base64.b64encode(hashlib.sha256(each.encode()).digest()).decode() for each in scripts)
        policy = POLICY + "; script-src" * bool(scripts) + "".join(f" 'sha256-{each}'" for each in digests)
        today = self._summary["settings"].get("today")
        made = f"Made on {datetime.now(UTC):%Y-%m-%d}" + (f", as of {today}" if today else "")
        page = "\n".join(
            [
                '<!doctype html><html lang="en"><head><meta charset="utf-8">',
                f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f'<link rel="icon" href="data:,"><title>{name}</title><style>{STYLE}</style></head><body>',
                f"<p>{name}, version {self._summary['version']}. {html_text(made)}. "
                '<a href="#notes">Inputs and notes</a></p>',
                f"<h1>{html_text(contents.answer)}</h1>",
                f'<div class="figures">{"".join(figures)}</div>',
                *(_section(section, number) for number, section in enumerate(contents.sections)),
                _notes(self._summary, contents.assumptions),
            ]
        )
        if contents.explorer_data:
            code = "".join(f"<script>{each}</script>" for each in scripts)
            data = contents.explorer_data(PAGE_BYTES - len((page + code).encode()) - 100)
            page += f'<script id="data" type="text/plain">{data}</script>{code}'
        return page + "</body></html>\n"

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles out of the notebook.
        return f'<iframe srcdoc="{escape(self.html)}" style="width:100%;height:720px;border:0"></iframe>'

    def __repr__(self) -> str:
        return f"Report({len(self.charts)} charts)"


@cache
def _scripts() -> tuple[str, str]:
    """Vega's runtime, and ours. A < that could end the element is written as an escape."""
    runtime = re.sub(
        r"<(?=/script|!--)", r"\\x3c", vl_convert.javascript_bundle(RUNTIME), flags=re.IGNORECASE
    )
    return runtime, files(__package__).joinpath("explorer.js").read_text(encoding="utf-8")


def _notes(summary: Mapping[str, Any], assumptions: Sequence[str]) -> str:
    def listed(items: Sequence[str]) -> str:
        return f"<ul>{''.join(f'<li>{html_text(item)}</li>' for item in items)}</ul>" if items else ""

    sources = summary["settings"].get("sources") or ["Tables or settings given in Python"]
    inputs = listed(sources[:INPUTS_IN_VIEW])
    if rest := sources[INPUTS_IN_VIEW:]:
        inputs += f"<details><summary>And {len(rest):,} more</summary>{listed(rest)}</details>"
    notes = listed([*summary["notices"], *assumptions])
    return f'<h2 id="notes">Inputs</h2>{inputs}' + f"<h2>Notes</h2>{notes}" * bool(notes)


def _section(section: Section, number: int) -> str:
    charts = "".join(
        f'<figure role="img" aria-label="{html_text(name)}">{_svg(chart, f"c{number}-{k}-")}</figure>'
        for k, (name, chart) in enumerate(section.charts.items())
    )
    table = (
        "" if section.table is None or section.table.is_empty() else _table(section.table, section.columns)
    )
    heading = f"<h2>{html_text(section.title)}</h2><p>{html_text(section.text)}</p>"
    name = f' id="{section.name}"' if section.name else ""
    return f'<section{name}>{heading}<div class="charts">{charts}</div>{table}</section>'


def _svg(chart: Any, prefix: str) -> str:
    """Charts share the page, so their ids must differ. Vega has escaped the text, so < starts a tag."""
    spec = _drawable(chart.to_dict(validate=False), UNDRAWABLE)
    try:
        svg = vl_convert.vegalite_to_svg(spec, allowed_base_urls=[])
    except ValueError:
        svg = vl_convert.vegalite_to_svg(_drawable(spec, TWO_UNITS), allowed_base_urls=[])
    return re.sub(r"<[^>]*>", lambda tag: re.sub(r' id="|="url\(#', rf"\g<0>{prefix}", tag[0]), svg)


def _drawable(spec: Any, letters: re.Pattern[str]) -> Any:
    """A chart's specification with those letters spelt out, as control characters are in the page's text."""
    if isinstance(spec, str):
        spelt = letters.sub(lambda letter: ascii(letter[0])[1:-1], spec)
        return f"{spelt} " if INHERITED.fullmatch(spelt) else spelt
    if isinstance(spec, dict):
        return {key: _drawable(value, letters) for key, value in spec.items()}
    return [_drawable(item, letters) for item in spec] if isinstance(spec, list | tuple) else spec


def _table(table: pl.DataFrame, columns: Mapping[str, tuple[str, str]]) -> str:
    kinds = ["" if form == "{}" else ' class="number"' for _, form in columns.values()]

    def line(tag: str, cells: Sequence[str]) -> str:
        return "".join(
            f"<{tag}{kind}>{html_text(cell)}</{tag}>" for kind, cell in zip(kinds, cells, strict=True)
        )

    lines = [line("th", [heading for heading, _ in columns.values()])]
    for row in table.iter_rows(named=True):
        lines.append(
            line(
                "td",
                ["" if row[name] is None else form.format(row[name]) for name, (_, form) in columns.items()],
            )
        )
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>"
