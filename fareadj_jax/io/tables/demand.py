"""The demand tables as the rows of a `Network`."""

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.errors import InputProblem
from fareadj_jax.base.limits import MAX_FRAMES, MAX_REQUESTS
from fareadj_jax.demand.willingness import log_share_willing
from fareadj_jax.io.parsing.remedies import MERGE_FRAMES
from fareadj_jax.io.parsing.schema import DEMANDS
from fareadj_jax.io.parsing.table import ROWS_LISTED, Findings, Table, listed
from fareadj_jax.io.tables.choice import read_logit, read_offers, read_sellup
from fareadj_jax.io.tables.choice_sizes import check_search_sizes
from fareadj_jax.io.tables.products import Catalogue, has_no_demand, read_products
from fareadj_jax.io.tables.schedule import Schedule
from fareadj_jax.network.network import Network

CHOICE_TABLES = ("sellup", "logit", "offers")


def read_demand(
    tables: dict[str, Table], schedule: Schedule, days_prior: Floats, structure: str, findings: Findings
) -> tuple[Network, Catalogue]:
    table = tables["products"]
    catalogue = read_products(table, schedule.product_path, schedule.paths, days_prior, structure, findings)
    _check_demand_is_given(tables, catalogue, schedule.product_path, findings)
    if table.faulty.any():
        findings.stop_if_any()
    sellup, logit, offers = (
        tables[name].take(np.flatnonzero(~tables[name].faulty)) for name in CHOICE_TABLES
    )
    network = Network(
        legs=tuple(schedule.legs),
        paths=tuple(schedule.paths),
        classes=tuple(catalogue.classes),
        days_prior=days_prior,
        capacity=schedule.capacity,
        seats_left=schedule.seats_left,
        path_legs=schedule.path_legs,
        products=catalogue.products,
        sellup=read_sellup(sellup, catalogue, findings),
        logit=read_logit(logit, catalogue, findings),
        offers=read_offers(offers, catalogue, findings),
        structure=structure,
        steps=next((sheet.steps for sheet in table.sheets if sheet.steps), None),
        distance=schedule.distance,
    )
    findings.stop_if_any()
    check_search_sizes(network, logit, offers, findings)
    _check_requests(network, catalogue, table, findings)
    findings.stop_if_any()
    return network, catalogue


def frames_of(tables: dict[str, Table], findings: Findings, others: Floats | None = None) -> Floats:
    """The days prior in all the tables and in `others`, falling."""
    timed = [table for table in tables.values() if table.has("days_prior")]
    stated = (table.frame["days_prior"].unique().drop_nulls() for table in timed)
    days = np.unique(np.concatenate([[] if others is None else others, *stated]))
    if len(days) > MAX_FRAMES:
        table = max(timed, key=lambda table: table.frame["days_prior"].n_unique())
        fault = f"there are {len(days):,} frames, and the limit is {MAX_FRAMES:,}"
        row = np.array([np.argmax(table.numbers("days_prior", 0.0))])
        findings.refuse(table, row, "days_prior", fault, MERGE_FRAMES)
        findings.stop_if_any()
    return days[::-1] + 0.0 if len(days) else np.zeros(1)


def _check_demand_is_given(
    tables: dict[str, Table], catalogue: Catalogue, path: Ints, findings: Findings
) -> None:
    """An empty cell may mean no demand or a missing forecast. It is clear only beside another table."""
    table = tables["products"]
    modelled = np.zeros(len(catalogue.paths) + 1, bool)
    for name in CHOICE_TABLES:
        modelled[tables[name].codes("path", catalogue.paths)] = True
    lacking = has_no_demand(table) & ~modelled[path]
    for column in filter(table.has, DEMANDS):
        empty = lacking & table.comes_with(column)
        findings.refuse(table, empty, column, "the cell is empty", "Write 0 if there is no demand")
        lacking &= ~empty
    if lacking.all():
        remedy = (
            f"Add one of the columns {', '.join(DEMANDS)}, or one of the tables {', '.join(CHOICE_TABLES)}"
        )
        findings.problems.append(
            InputProblem("there is no demand", remedy, table.sheets[0].name, None, "demand")
        )
    elif lacking.any():
        names = listed(catalogue.paths.gather(np.unique(path[lacking])))
        findings.notices.append(f"No table gives demand for {names}, so it is taken as 0.")


def notice_late_paths(network: Network, findings: Findings) -> None:
    late = np.flatnonzero(network.products.frame[network.path_start[:-1]] > 0)
    if len(late):
        names = listed([network.paths[path] for path in late])
        findings.notices.append(f"Nothing is on sale now (days_prior {network.days_prior[0]:g}) on {names}.")


def path_requests(network: Network) -> Floats:
    """Count the requests with every class open, or with the best-selling set where sets are listed."""
    products, sellup, logit, offers = network.products, network.sellup, network.logit, network.offers
    cell_path, paths = products.path[products.cell_start[:-1]], len(network.paths)
    lowest = products.ladder_start[1:] - 1
    exponent = np.minimum(log_share_willing(sellup.beta, products.fare[lowest] - sellup.base_fare), 600)
    weight = ragged.reduce_groups(np.add, logit.number, logit.start)
    set_sales = ragged.reduce_groups(np.add, offers.number, offers.start)
    by_cell = ragged.run_starts(offers.cell)
    return np.asarray(
        np.add.reduceat(products.product_demand + products.price_demand, network.path_start[:-1])
        + np.bincount(products.path[lowest], sellup.demand * np.exp(exponent), paths)
        + np.bincount(cell_path[logit.cell], logit.arrivals * weight / (1 + weight), paths)
        + np.bincount(
            cell_path[offers.cell[by_cell[:-1]]], ragged.reduce_groups(np.maximum, set_sales, by_cell), paths
        )
    )


def _check_requests(network: Network, catalogue: Catalogue, table: Table, findings: Findings) -> None:
    requests = path_requests(network)
    on_leg = network.onto_legs(requests)
    legs = np.flatnonzero(on_leg > MAX_REQUESTS * (1 + 1e-12))[:ROWS_LISTED]
    busiest = [np.argmax(requests * (network.path_legs == leg).any(1)) for leg in legs]
    fault = f"leg {{name}} expects {{count}} requests, and the limit is {MAX_REQUESTS:,}"
    remedy = "Check the demand of this path, which is its busiest, in every table"
    column = next(filter(table.has, DEMANDS), "path")
    rows = catalogue.origin[network.path_start[busiest]] if busiest else legs
    findings.refuse(
        table, rows, column, fault, remedy, name=[network.legs[k] for k in legs], count=on_leg[legs]
    )
