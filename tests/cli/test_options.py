"""A command's options reach the work. Every case on a network uses one small leg, so little is compiled."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from tests.conftest import FORMAT_1

LADDER = "leg,capacity,class,fare,demand\nA,6,Y,400,2\nA,6,M,300,2\nA,6,K,220,3\nA,6,Q,150,4\n"
ON_A_NETWORK = ("optimize", "evaluate --runs 64", "sensitivity --runs 0")
UNDIFFERENTIATED = "--structure undifferentiated"


@pytest.fixture
def leg(tmp_path):
    (tmp_path / "leg.csv").write_text(LADDER)
    return tmp_path / "leg.csv"


def contents(run):
    return {name: table.rows() for name, table in run.tables.items()}


@pytest.mark.parametrize(
    ("line", "option", "stated"),
    [
        *((line, UNDIFFERENTIATED, {"structure": "undifferentiated"}) for line in ON_A_NETWORK),
        *((line, "--steps 20", {"steps": 20}) for line in ON_A_NETWORK),
        ("optimize", "--precision float64", {"precision": "float64"}),
        ("optimize --method davn", "--buckets 2", {"buckets": 2}),
        (f"optimize {UNDIFFERENTIATED}", "--adjustment 0.5", {"adjustment": 0.5}),
        (f"evaluate {UNDIFFERENTIATED} --runs 64", "--adjustment 0.5", {"adjustment": 0.5}),
        ("evaluate --runs 64", "--seed 3", {"seed": 3}),
    ],
)
def test_an_option_is_stated_and_changes_the_tables(written, leg, line, option, stated):
    name, *others = line.split()
    run = written(name, leg, *others, *option.split())
    assert stated.items() <= run.summary["settings"].items()
    assert contents(run) != contents(written(name, leg, *others))


def test_no_adjust_opens_the_class_that_adjustment_closes(written, leg):
    # Opening Q sells 5 seats at 150 in place of 2 at 400, so its adjusted fare is -50 / 3.
    leg.write_text("leg,capacity,class,fare,price_demand\nA,8,Y,400,2\nA,8,Q,150,3\n")
    for options, value, bought in (((), -50 / 3, "Y"), (("--no-adjust",), 150, "Q")):
        tables = written("optimize", leg, *options).tables
        assert tables["adjusted_fares"]["adjusted_fare"].to_list() == pytest.approx([400, value])
        assert tables["availability"].filter(pl.col("seats") > 0)["class"][-1] == bought
        mix = written("evaluate", leg, "--runs", 64, *options).tables["class_mix"]
        assert mix.sort("bookings")["class"][-1] == bought


@pytest.mark.parametrize("line", ON_A_NETWORK)
def test_decimal_and_encoding_settle_how_a_file_is_read(written, leg, line):
    name, *others = line.split()

    def read(table, *options, encoding="utf-8"):
        leg.write_text(table.write_csv(separator=";"), encoding)
        return contents(written(name, leg, *others, *options))

    table, fare = pl.read_csv(leg, infer_schema=False), pl.col("fare")
    for mark, meant in (("point", fare + "000"), ("comma", fare)):
        assert read(table.with_columns(fare + ",000"), "--decimal", mark) == read(table.with_columns(meant))
    for encoding in ("cp1251", "cp1253"):  # the same bytes, so that no guess gets both
        named = table.with_columns(leg=pl.lit(b"\xe4\xeb".decode(encoding)))
        assert read(named, "--encoding", encoding, encoding=encoding) == read(named)


@pytest.mark.parametrize(
    ("format", "read"), [("csv", pl.read_csv), ("parquet", pl.read_parquet), ("xlsx", pl.read_excel)]
)
def test_each_format_holds_the_tables_that_the_library_returns(written, leg, format, read):
    run, controls = written("optimize", leg, "--format", format), fa.optimize(fa.read_network(leg))
    files = sorted(run.folder.glob(f"*.{format}"))
    assert [file.name for file in files] == sorted(run.summary["files"])
    assert {file.stem for file in files} == set(controls.to_pandas())
    for file in files:
        returned = getattr(controls, file.stem)
        assert_frame_equal(read(file).cast(returned.schema), returned, rel_tol=1e-6)


def test_options_of_simulate_override_its_settings(written):
    options = {"trials": 1, "departures": 90, "burn": 50, "seed": 3}
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    run = written("simulate", FORMAT_1 / "simulation.toml", "--scenario", "open", *words)
    assert options.items() <= run.summary["settings"].items()
    assert len(run.tables["revenue_by_departure"]) == 90
