"""The report of `compare`."""

import polars as pl

from fareadj_jax.network.timetable import with_labels
from fareadj_jax.reporting import marks
from fareadj_jax.reporting.changes import headline, listings
from fareadj_jax.reporting.page import Contents, Section
from fareadj_jax.workflows.compare import Comparison

ROWS, BARS = 40, 12


def contents(result: Comparison) -> Contents:
    sections = [Section(it.title, it.text, {}, it.rows, it.columns) for it in listings(result, ROWS)]
    paths = with_labels(result.class_changes).group_by("path", maintain_order=True).agg(pl.sum("at_stake"))
    paths = paths.sort("at_stake", descending=True, maintain_order=True).head(BARS)
    legs, charts = with_labels(result.bid_price_changes.head(BARS)), {}
    if len(paths):
        value = ("at_stake", "Revenue at stake (currency)")
        charts["paths"] = marks.bars(paths, ("path", "Path"), value, "Paths whose classes changed")
    if len(legs):
        value = ("change", "Change in the bid price (currency a seat)")
        charts["legs"] = marks.bars(legs, ("leg", "Leg"), value, "Legs whose bid price moved")
    if charts:
        sections.insert(0, Section("Where most is at stake", "The tables below have the details.", charts))
    labels = {"opened": "Classes opened", "closed": "Classes closed", "moved": "Bid prices moved"}
    return Contents(
        headline(result), {label: f"{result.summary[key]:,}" for key, label in labels.items()}, sections
    )
