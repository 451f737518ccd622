"""The `sellup`, `logit` and `offers` tables, matched to the products that are on sale."""

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.demand.willingness import beta_of
from fareadj_jax.io.parsing.cells import NO_VALUE
from fareadj_jax.io.parsing.near_names import Hints
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed
from fareadj_jax.io.tables.choice_sizes import check_set_members
from fareadj_jax.io.tables.products import Catalogue, check_copies, frame_of, spread_notice
from fareadj_jax.network.products import Logit, Offers, Sellup

ADD_PRODUCT = "Correct the name, or give it a fare in products"
FIT_BY_FAMILY = "If the demand was fitted to a history, give the fares table to calibrate and fit it again"


def read_sellup(table: Table, catalogue: Catalogue, findings: Findings) -> Sellup:
    products = catalogue.products
    numbers, flags = (
        np.zeros((size, len(products.ladder_start) - 1), kind) for size, kind in ((6, float), (2, bool))
    )
    curve = Sellup(*numbers[:4], *flags, *numbers[4:])
    if not len(table):
        return curve
    table, cell, share = _place(table, catalogue, findings)
    ladder = _ladder_of(table, cell, catalogue, findings)
    _notice_unsold(table, (ladder < 0) & (table.numbers("demand") > 0), findings)
    kept = np.flatnonzero(ladder >= 0)
    kept = kept[np.argsort(ladder[kept], kind="stable")]
    table, ladder = table.take(kept), ladder[kept]
    findings.refuse_repeats(table, ladder, np.arange(len(table)), "path", "the sell-up curve of {path}")

    base_fare = table.numbers("base_fare")
    curve.base_is_lowest[ladder], curve.by_frat5[ladder] = (
        np.isnan(base_fare),
        np.isnan(table.numbers("beta")),
    )
    base_fare = np.where(np.isnan(base_fare), products.fare[products.ladder_start[ladder + 1] - 1], base_fare)
    curve.demand[ladder] = table.numbers("demand") * share[kept]
    curve.beta[ladder] = _beta(table, base_fare, findings)
    curve.base_fare[ladder] = base_fare
    curve.beta_se[ladder] = table.numbers("beta_se", 0.0)
    curve.beta_shared_se[ladder] = np.minimum(table.numbers("beta_shared_se", 0.0), curve.beta_se[ladder])
    groups = table.names("beta_group")
    curve.beta_group[ladder] = 1 + table.codes("beta_group", groups.filter(groups != ""))
    _notice_rebased(curve, catalogue, findings)
    # With no demand the curve is nothing, however far above the fares its base lies.
    curve.base_fare[curve.demand == 0] = 0
    return curve


def _notice_rebased(curve: Sellup, catalogue: Catalogue, findings: Findings) -> None:
    """With no base_fare, the same demand is taken to pay more once the lowest class goes off sale."""
    ladder = np.flatnonzero(curve.base_is_lowest & (curve.demand > 0))
    path = catalogue.products.path[catalogue.products.ladder_start[ladder]]
    bases = pl.DataFrame(
        {"path": path, "family": catalogue.ladder_family[ladder], "fare": curve.base_fare[ladder]}
    )
    ranges = bases.group_by("path", "family").agg(low=pl.min("fare"), high=pl.max("fare"))
    if len(moved := ranges.filter(pl.col("low") < pl.col("high")).sort("path", "family")):
        paths = catalogue.paths.gather(moved["path"].unique(maintain_order=True))
        findings.notices.append(
            f"The sell-up curves of {listed(paths)} have no base_fare, so in each frame their demand is "
            f"taken at the lowest fare on sale. On {paths[0]} that runs from {moved['low'][0]:.10g} to "
            f"{moved['high'][0]:.10g}. If the demand is at one fare throughout, give that fare as base_fare."
        )


def _ladder_of(table: Table, cell: Ints, catalogue: Catalogue, findings: Findings) -> Ints:
    count, owner = len(catalogue.families), catalogue.ladder_cell
    family, unnamed = table.codes("family", catalogue.families), (table.text("family") == "").to_numpy()
    if (marked := table.text("family").is_in(NO_VALUE).to_numpy() & (family < 0)).any():
        findings.notices.append("No product has the family NA or the like, so in sellup it is an empty cell.")
        unnamed = unnamed | marked
    wanted = np.where((cell >= 0) & (family >= 0), cell * count + family, -1)
    ladder = ragged.find(owner * count + catalogue.ladder_family, wanted)
    if count == 1 and unnamed.all():
        return np.where(cell >= 0, cell, -1)
    path = table.codes("path", catalogue.paths).astype(np.int64)
    ladder_path = catalogue.products.path[catalogue.products.ladder_start[:-1]].astype(np.int64)
    pairs = np.unique(ladder_path * count + catalogue.ladder_family)
    known = (family >= 0) & (ragged.find(pairs, path * count + family) >= 0)
    only_one = np.bincount(pairs // count)[path] == 1
    fault, hint = "path {path} has no family {family}{hint}", Hints(table.text("family"), catalogue.families)
    findings.refuse(table, ~known & ~unnamed, "family", fault, ADD_PRODUCT, hint=hint)
    fault, remedy = "path {path} has several families", f"Name the one that this demand buys. {FIT_BY_FAMILY}"
    findings.refuse(table, ~known & unnamed & ~only_one, "family", fault, remedy)
    return np.where(unnamed & only_one & (cell >= 0), np.searchsorted(owner, cell), ladder)


def _beta(table: Table, base_fare: Floats, findings: Findings) -> Floats:
    beta, frat5 = table.numbers("beta"), table.numbers("frat5")
    fault = "there is neither a beta nor a frat5"
    findings.refuse(table, np.isnan(beta) & np.isnan(frat5), "beta", fault, "Give one of them")
    findings.refuse(
        table, frat5 <= 1, "frat5", "{frat5} is not above 1", "Give a ratio of fares, such as 1.5"
    )
    fault = "a frat5 means nothing at a base fare of 0"
    findings.refuse(
        table, (frat5 > 1) & (base_fare == 0), "frat5", fault, "Give a base_fare above 0, or a beta"
    )
    implied = beta_of(np.where((frat5 > 1) & (base_fare > 0), frat5, np.nan), base_fare)
    fault = "beta is {beta}, but frat5 {frat5} means a beta of {implied}"
    remedy = "Keep one, or give the base_fare at which they agree"
    findings.refuse(table, abs(beta - implied) > 0.01 * implied, "frat5", fault, remedy, implied=implied)
    return np.where(np.isnan(beta), implied, beta)


def read_logit(table: Table, catalogue: Catalogue, findings: Findings) -> Logit:
    table, cell, share = _place(table, catalogue, findings)
    row = _rows(table, cell, catalogue, findings)
    _notice_unsold(table, (cell < 0) & (table.numbers("arrivals") > 0), findings)
    segment = table.codes("segment", table.names("segment"))
    order = _grouped(table, cell, segment, row, row >= 0, findings)
    start = ragged.run_starts(cell[order], segment[order])
    arrivals = table.numbers("arrivals")[order]
    first = arrivals[start[:-1]][ragged.owners(start)]
    fault = "a segment of {path} has {arrivals} arrivals here and {first} on another row"
    remedy = (
        "Give the segment's total arrivals on each of its rows. If the rows are for different passengers, "
        "name each group in a segment column"
    )
    differs = arrivals != first
    findings.refuse(table, order[differs], "arrivals", fault, remedy, first=first[differs])
    head = order[start[:-1]]
    weight = table.numbers("weight")[order]
    return Logit(cell[head], start, row[order], weight, (table.numbers("arrivals") * share)[head])


def read_offers(table: Table, catalogue: Catalogue, findings: Findings) -> Offers:
    table, cell, share = _place(table, catalogue, findings)
    row = _rows(table, cell, catalogue, findings)
    bits, offerable = _open_bits(table, cell, catalogue, findings)
    _notice_unsold(table, ~offerable, findings)
    position = np.maximum(row - catalogue.products.cell_start[cell], 0).astype(np.uint64)
    is_open = (row >= 0) & ((bits >> position) & np.uint64(1) > 0)
    demand = table.numbers("demand") * share
    fault, remedy = (
        "class {class} has demand but is not in {open}",
        "Add it to open if it was offered, or else correct the class",
    )
    findings.refuse(table, offerable & ~is_open & (demand > 0), "class", fault, remedy)
    order = _grouped(table, cell, bits, row, offerable & (row >= 0), findings)
    start = ragged.run_starts(cell[order], bits[order])
    # A cell with a table may offer nothing else, even when none of its sets is on sale.
    barred = np.setdiff1d(cell[cell >= 0], cell[order])
    head = order[start[:-1]]
    at = np.searchsorted(cell[head], barred)
    return Offers(
        np.insert(cell[head], at, barred),
        np.insert(start, at, start[at]),
        row[order],
        demand[order],
        np.insert(bits[head], at, 0),
    )


def _open_bits(
    table: Table, cell: Ints, catalogue: Catalogue, findings: Findings
) -> tuple[np.ndarray, Flags]:
    """Each row's offer set as bits, and whether all its classes are on sale in that frame."""
    bits, offerable = np.zeros(len(table), np.uint64), np.ones(len(table), bool)
    if not len(table):
        return bits, offerable
    members = table.text("open").str.split("|")
    entry = ragged.owners(ragged.starts(members.list.len().to_numpy()))
    names = members.explode(empty_as_null=False).str.strip_chars()
    fare_class = codes(names, catalogue.classes)
    unknown = ~catalogue.sells(table.codes("path", catalogue.paths)[entry], fare_class)
    fault, remedy = "path {path} has no class '{name}'{hint}", "List its classes as Y|K"
    strays = names.filter(unknown)
    hint = Hints(strays, catalogue.classes)
    findings.refuse(table, entry[unknown], "open", fault, remedy, name=strays.to_list(), hint=hint)
    row = catalogue.row_of(cell[entry], fare_class)
    position = np.maximum(row - catalogue.products.cell_start[cell[entry]], 0).astype(np.uint64)
    np.bitwise_or.at(bits, entry, np.uint64(1) << position)
    offerable[entry[row < 0]] = False
    return bits, offerable


def _place(table: Table, catalogue: Catalogue, findings: Findings) -> tuple[Table, Ints, Floats]:
    """Find each row's cell, or -1. A row with no days_prior is shared among its path's frames."""
    path, frames = table.codes("path", catalogue.paths), len(catalogue.days_prior)
    fault, hint = "path {path} is not in the products table{hint}", Hints(table.text("path"), catalogue.paths)
    findings.refuse(table, path < 0, "path", fault, ADD_PRODUCT, hint=hint)
    frame = frame_of(table, catalogue.days_prior)
    has_fares = np.bincount(catalogue.cell_key % frames, minlength=frames) > 0
    fault = "no products row has days_prior {days_prior}"
    remedy = "Use the frames of products, or add fares for this one"
    findings.refuse(table, (frame >= 0) & ~has_fares[frame], "days_prior", fault, remedy)
    if (path < 0).any():
        table, frame, path = table.take(np.flatnonzero(path >= 0)), frame[path >= 0], path[path >= 0]
    key = path.astype(np.int64) * frames
    first, last = np.searchsorted(catalogue.cell_key, [key, key + frames])
    copies = np.where(frame < 0, last - first, 1)
    check_copies(table, copies, findings)
    check_set_members(table, copies, findings)
    cell = ragged.spans(np.where(frame < 0, first, ragged.find(catalogue.cell_key, key + frame)), copies)
    if (copies > 1).any():
        findings.notices.append(spread_notice(table))
        table = table.take(np.repeat(np.arange(len(table)), copies))
    return table, cell, np.repeat(1 / copies, copies)


def _rows(table: Table, cell: Ints, catalogue: Catalogue, findings: Findings) -> Ints:
    """The row of each entry's class, or -1 when the class is not on sale in that frame."""
    fare_class = table.codes("class", catalogue.classes)
    row = catalogue.row_of(cell, fare_class)
    if len(absent := np.flatnonzero(row < 0)):
        known = catalogue.sells(table.codes("path", catalogue.paths)[absent], fare_class[absent])
        hint = Hints(table.text("class").gather(absent[~known]), catalogue.classes)
        fault = "path {path} has no class {class}{hint}"
        findings.refuse(table, absent[~known], "class", fault, ADD_PRODUCT, hint=hint)
    return row


def _grouped(table: Table, cell: Ints, group: Ints, row: Ints, usable: Flags, findings: Findings) -> Ints:
    """The usable entries by cell, group and row. Repeats are refused."""
    order = pl.DataFrame({"cell": cell, "group": group, "row": row}).with_row_index().filter(usable)
    entries = order.sort("cell", "group", "row", maintain_order=True)["index"].to_numpy().astype(np.int64)
    same = ragged.owners(ragged.run_starts(group[entries], row[entries]))
    findings.refuse_repeats(table, same, entries, "class", "class {class} of {path}")
    return entries


def _notice_unsold(table: Table, unsold: Flags, findings: Findings) -> None:
    if unsold.any():
        paths = listed(table.text("path").filter(unsold).unique().sort())
        findings.notices.append(
            f"Left out {table.schema.name} rows whose classes are not on sale then: {paths}."
        )
