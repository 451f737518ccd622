"""The limits that keep a small `logit` or `offers` table from filling all memory."""

import numpy as np

from fareadj_jax.base.arrays import Ints
from fareadj_jax.base.errors import InputProblem
from fareadj_jax.base.limits import (
    MAX_ENUMERATED_CLASSES,
    MAX_OFFER_SETS,
    MAX_SEGMENT_SETS,
    MAX_SEGMENTS,
    MAX_SET_MEMBERS,
)
from fareadj_jax.io.parsing.remedies import MERGE_FRAMES
from fareadj_jax.io.parsing.table import ROWS_LISTED, Findings, Table
from fareadj_jax.network.network import Network

MERGE_SEGMENTS = "Merge segments with similar weights, and add up their arrivals"


def check_set_members(table: Table, copies: Ints, findings: Findings) -> None:
    """Each class in each copy of a row's offer set is looked up on its own."""
    if not table.has("open"):
        return
    members = (table.text("open").str.count_matches("|", literal=True).to_numpy() + 1) * copies
    if (count := int(members.sum())) > MAX_SET_MEMBERS:
        fault = f"the offer sets name {count:,} classes over all frames, and the limit is {MAX_SET_MEMBERS:,}"
        findings.problems.append(
            InputProblem(fault, MERGE_FRAMES, table.place(int(members.argmax()))[0], None, "open")
        )
        findings.stop_if_any()


def check_search_sizes(network: Network, logit: Table, offers: Table, findings: Findings) -> None:
    """The search of a path and frame weighs every segment against every offer set."""
    if not len(logit) and not len(offers):
        return
    products = network.products
    classes = np.diff(products.cell_start)
    segments, listed = (
        np.bincount(part.cell, minlength=len(classes)) for part in (network.logit, network.offers)
    )
    searched = np.where(
        classes > MAX_ENUMERATED_CLASSES, 2 * classes, 1 << np.minimum(classes, MAX_ENUMERATED_CLASSES)
    )
    sets = np.where(listed > 0, listed, searched)
    most_segments = np.minimum(MAX_SEGMENTS, MAX_SEGMENT_SETS // sets)
    checks = (
        (logit, "segment", "segments", segments, most_segments, MERGE_SEGMENTS),
        (
            offers,
            "open",
            "offer sets",
            listed,
            np.full_like(listed, MAX_OFFER_SETS),
            "List only the sets that you would offer",
        ),
    )
    for table, column, things, counts, limits, remedy in checks:
        cells = np.flatnonzero(counts > limits)
        paths, first = np.unique(products.path[products.cell_start[cells]], return_index=True)
        for path, cell in zip(paths[:ROWS_LISTED], cells[first], strict=False):
            row = np.array([table.frame["path"].index_of(network.paths[path])])
            fault = (
                f"path {{path}} has {counts[cell]:,} {things} in a frame, and the limit is {limits[cell]:,}"
            )
            if table is logit and limits[cell] < MAX_SEGMENTS:
                fault += f" with {sets[cell]:,} offer sets to search"
            findings.refuse(table, row, column, fault, remedy)
