"""The manual lists every limit, and input at or past one is solved or refused."""

import ast
import importlib
import re

import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.base import limits
from fareadj_jax.io.tables import choice_sizes
from fareadj_jax.simulation.carriers import settings
from tests.conftest import ROOT
from tests.io.test_meaning import CASES, problems
from tests.scenarios import one_leg
from tests.test_architecture import MODULES, PACKAGE

# How each row of the manual begins, and the constants that it shows.
CONSTANTS = {
    "Classes on a path": "base.limits.MAX_CLASSES",
    "Legs in a path": "base.limits.MAX_LEGS_PER_PATH",
    "Seats on a leg": "base.limits.MAX_SEATS",
    "Bookings on a leg": "base.limits.MAX_BOOKINGS",
    "Frames |": "base.limits.MAX_FRAMES",
    "Expected requests": "base.limits.MAX_REQUESTS",
    "Any number": "base.limits.MAX_NUMBER",
    "Logit segments": "base.limits.MAX_SEGMENTS",
    "Those segments": "base.limits.MAX_SEGMENT_SETS",
    "Offer sets listed": "base.limits.MAX_OFFER_SETS",
    "Classes named": "base.limits.MAX_SET_MEMBERS",
    "Paths times frames,": "base.limits.MAX_TABULATED",
    "Rows added": "io.tables.products.MAX_COPIES",
    "Dated legs": "io.tables.dated.flights.MAX_JOURNEYS",
    "Product rows of the dates": "workflows.dated.measure.MAX_JOINED_ROWS",
    "Days in `example`": "examples.airline.MOST_DAYS",
    "Days prior": "base.limits.MAX_DAYS_PRIOR",
    "Rows of a history": "io.tables.bookings.pickup.SMALL io.tables.bookings.pickup.SPARSEST",
    "Columns in": "io.parsing.sheet.MAX_COLUMNS",
    "Rows searched": "io.parsing.headings.ROWS_SEARCHED",
    "Cells in a sheet": "io.files.workbook.MAX_CELLS",
    "Bytes in a workbook": "io.files.workbook.MAX_BYTES",
    "Bytes that a compressed": "io.files.archives.MAX_UNPACKED_BYTES",
    "Layers of compression": "io.files.entries.MAX_LAYERS",
    "Products times periods": "io.files.topaloglu.MOST_ROWS",
    "Rows in a table written": "io.output.writer.SHEET_ROWS",
    "Characters in a cell": "io.output.workbook_writer.CELL_LETTERS",
    "`--steps`": "base.limits.MAX_STEPS",
    "`steps`": "optimizers.dp.bellman.MOST_STEPS",
    "`--runs`": "base.limits.MAX_RUNS",
    "`--demand-cv`": "base.limits.MAX_DEMAND_CV",
    "`--reoptimize`": "base.limits.MAX_FRAMES",
    "Classes in `all_offer_sets`": "base.limits.MAX_ENUMERATED_CLASSES",
    "States of": "base.limits.MAX_EXACT_STATES",
    "Legs or paths chosen": "reporting.focus.MOST_ASKED",
    "Legs in `example` ": "examples.hub.MOST_LEGS",
    "Legs in `example --history`": "examples.history.MOST_LEGS",
    "Legs in `example --days": "examples.history.MOST_DATED_LEGS",
    "Carriers": "simulation.carriers.settings.MOST_CARRIERS",
    "Scenarios": "simulation.carriers.settings.MOST_SCENARIOS",
    "Restrictions": "simulation.carriers.settings.MOST_RESTRICTIONS",
    "Paths |": "simulation.carriers.schedule.MOST_PATHS",
    "Paths times classes in": "simulation.carriers.study.MOST_CHOICES",
    "Paths times classes,": "simulation.carriers.study.MOST_RECORDS",
    "Days of booking": "simulation.carriers.study.MOST_DAYS",
    "Passengers a departure": "simulation.carriers.study.MOST_PASSENGERS",
    "Passengers in one row": "base.limits.MAX_REQUESTS",
    "Rows of a simulated": "workflows.simulate.MOST_HISTORY_ROWS",
    "Bytes in a settings": "io.config.documents.MOST_BYTES",
    "Levels of nesting": "io.config.documents.DEEPEST",
    "Values that YAML": "io.config.documents.FREE_VALUES io.config.documents.MOST_REPEATS",
    "Levels of `include`": "io.config.passengersim.includes.DEEPEST_INCLUDE",
}
# These cut a list short or size a batch, and refuse nothing.
NOT_LIMITS = {"MOST_LISTED", "MOST_RUNS", "MOST_CSV_ROWS", "MOST_ADDED_SLICES", "MOST_HALVINGS"}
NOT_LIMITS |= {"MOST_CELLS", "MOST_LOOKED_UP", "MOST_RULES"}


def shown(start):
    """The numbers in the one row of the manual's limits that begins so."""
    section = (ROOT / "docs" / "tables.md").read_text("utf-8").partition("\n## Limits")[2]
    [row] = [line for line in section.splitlines() if re.match(rf"\| {start}", line)]
    return [float(number.replace(",", "")) for number in re.findall(r"\d[\d,e]*", row.split("|")[2])]


def value_of(name):
    module, _, constant = name.rpartition(".")
    return getattr(importlib.import_module(f"fareadj_jax.{module}"), constant)


@pytest.mark.parametrize("start", CONSTANTS)
def test_the_manual_agrees_with_the_constants(start):
    assert shown(re.escape(start)) == [value_of(name) for name in CONSTANTS[start].split()]


def test_every_limit_of_a_module_that_refuses_input_is_in_the_manual():
    found = set()
    for path in MODULES:
        if path.relative_to(PACKAGE).parts[0] in (
            "optimizers",
            "forecasting",
        ):  # whose constants bound iterations
            continue
        source = path.read_text("utf-8")
        if path.name == "limits.py" or re.search(r"InputError|Problem|[fF]aults|findings|whole\(", source):
            module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
            names = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name))
            stored = {node.id for node in names if isinstance(node.ctx, ast.Store)} - NOT_LIMITS
            found |= {f"{module}.{name}" for name in stored if name.startswith(("MAX_", "MOST_"))}
    assert found - set(" ".join(CONSTANTS.values()).split()) == set()


@pytest.mark.parametrize(
    ("section", "keys"),
    [
        (settings.Run, "trials departures burn control_from window forecast_every"),
        (settings.Passengers, "variance_ratio"),
        (settings.Segment, "emult"),
        (settings.System, "adjustment buckets"),
        (settings.Hubs, "cities banks"),
    ],
)
def test_the_manual_agrees_with_the_settings(section, keys):
    for key in keys.split():
        [most] = [rule.le for rule in section.model_fields[key].metadata if hasattr(rule, "le")]
        assert shown(rf"(`\w+`,? (and )?)*`{key}`") == [most]


def test_the_manual_agrees_with_the_options():
    network = fa.read_network(one_leg([1], demand=1))
    [buckets], [scale] = shown("`--buckets`"), shown("A scale")
    with pytest.raises(fa.InputError, match=f"{buckets:,.0f}|{buckets:.0f}"):
        fa.optimize(network, method="davn", buckets=int(buckets) + 1)
    with pytest.raises(fa.InputError, match=f"to {scale:.0f}"):
        fa.sensitivity(network, beta_scales=[scale + 1])


def test_a_long_stay_is_solved():
    assert fa.optimize(fa.read_network(CASES / "long-stay")).upper_bound == pytest.approx(4200)


def test_the_longest_path_can_be_simulated():
    count = limits.MAX_LEGS_PER_PATH
    legs = [
        {"carrier": "T", "flight": f"L{k}", "origin": f"S{k}", "destination": f"S{k + 1}", "capacity": 5}
        | {"departs": f"{k}:00", "arrives": f"{k}:30"}
        for k in range(count)
    ]
    market = {"origin": "S0", "destination": f"S{count}"}
    result = fa.simulate(
        {
            "run": {"trials": 2, "departures": 4, "burn": 1},
            "booking": {"days_prior": [7], "classes": ["Y"]},
            "curves": {"all": [1.0]},
            "segments": {"any": {"emult": 2, "curve": "all"}},
            "carriers": {"T": "fcfs"},
            "legs": legs,
            "paths": [{"carrier": "T", "flights": [leg["flight"] for leg in legs]}],
            "demands": [market | {"segment": "any", "demand": 500, "reference_fare": 100}],
            "fares": [market | {"class": "Y", "fare": 100}],
        }
    )
    assert result.carriers["revenue"].to_list() == [500]


def logit(classes, segments):
    products = one_leg(np.arange(classes, 0, -1.0))
    rows = {"path": "A", "segment": range(segments), "arrivals": 1 / segments, "weight": 1.0}
    return products, pl.DataFrame(rows | {"class": products["class"][0]})


@pytest.mark.parametrize(("classes", "most"), [(2, 100_000), (16, 16_384)])
def test_logit_segments_are_limited(classes, most):
    assert len(fa.read_network(*logit(classes, most)).logit.cell) == most
    [problem] = problems(*logit(classes, most + 1))
    assert f"{most + 1:,} segments in a frame, and the limit is {most:,}" in problem.fault


def test_many_segments_give_what_one_does():
    bounds = [
        fa.optimize(fa.read_network(*logit(8, count)), method="lp").upper_bound for count in (1, 50_000)
    ]
    assert bounds == pytest.approx([4, 4], rel=1e-3)


def test_offer_sets_are_limited(monkeypatch):
    products = one_leg([2, 1]).with_columns(pl.Series("class", ["Y", "Q"]))
    offers = pl.DataFrame({"path": "A", "open": ["Y", "Y|Q"], "class": "Y", "demand": 1})
    monkeypatch.setattr(choice_sizes, "MAX_OFFER_SETS", 1)
    assert "2 offer sets in a frame" in problems(products, offers)[0].fault


def test_offer_sets_repeated_in_every_frame_are_limited():
    products = pl.DataFrame({"leg": "A", "capacity": 1, "class": "Y", "fare": 1, "days_prior": range(1000)})
    offers = pl.DataFrame({"path": "A", "open": "Y|" * 200_000 + "Y", "class": "Y", "demand": 1})
    assert "limit is 200,000,000" in problems(products, offers)[0].fault
