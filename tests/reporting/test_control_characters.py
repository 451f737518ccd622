"""A control character in a name is kept in the tables, and spelt out wherever it is shown."""

import json
import os
from xml.etree import ElementTree

import polars as pl
import pytest

import fareadj_jax as fa
from tests.conftest import ROOT
from tests.scenarios import PAPER_DEMAND, PAPER_FARES, one_leg

FORMAT_1 = ROOT / "tests" / "format_1"
ODD, SPELT = "a\x1b\x0b\x01\uffffz", r"a\x1b"  # a legend cuts the rest


def drawn_text(html):
    """Parsing shows that every chart is well-formed."""
    charts = ("<svg" + part.split("</figure>")[0] for part in html.partition("<script")[0].split("<svg")[1:])
    return " ".join(text for chart in charts for text in ElementTree.fromstring(chart).itertext())


@pytest.mark.parametrize(
    ("leg", "shown"), [("\x1b[31mA\x1b[0m", r"\x1b[31mA\x1b[0m"), ("SK\v123", r"SK\x0b123")]
)
def test_optimize_gives_a_report_and_a_workbook(command, tmp_path, leg, shown):
    source = tmp_path / ("in.csv" if os.name == "nt" else "in\x1b\n.csv")
    out = tmp_path / ("out" if os.name == "nt" else "out\x07")
    source.write_text(f"leg,capacity,class,fare,demand\n{leg},10,Y,200,8\n")
    run = command("optimize", source, "--out", out, "--report", "--format", "xlsx")
    assert run.returncode == 0 and (run.stdout + run.stderr).replace("\n", "").isprintable()
    assert shown in drawn_text((out / "report.html").read_text(encoding="utf-8"))
    assert pl.read_excel(out / "leg_results.xlsx")["leg"].to_list() == [leg]


@pytest.mark.parametrize("name", ["evaluate", "sensitivity", "calibrate", "simulate"])
def test_every_other_report(name, tmp_path):
    odd = (ODD + pl.col("class")).alias("class")
    if name == "calibrate":
        result = fa.calibrate(pl.read_csv(FORMAT_1 / "history.csv").with_columns(odd, path=pl.lit(ODD)))
    elif name == "simulate":
        settings = (FORMAT_1 / "simulation.toml").read_text().replace('"Y"', json.dumps(ODD))
        (tmp_path / "s.toml").write_text(settings.replace("open =", f"{json.dumps(ODD)} ="))
        result = fa.simulate(tmp_path / "s.toml", scenarios=[ODD], departures=60)
    else:
        table = one_leg(PAPER_FARES, price_demand=PAPER_DEMAND).with_columns(odd, leg=pl.lit(ODD))
        result = getattr(fa, name)(fa.read_network(table), runs=4)
    html = fa.report(result).html
    assert SPELT in drawn_text(html) and not set(ODD[1:-1]) & set(html)


@pytest.mark.parametrize(
    ("name", "shown"),
    [("constructor", "constructor"), ("\U00020bb7" * 60, r"\U00020bb7"), ("\U00020bb7", "\U00020bb7")],
    ids=["a member of every object", "cut within a letter", "short enough"],
)
def test_other_names_that_trouble_the_renderer(name, shown):
    table = one_leg([9.0], demand=[1.0]).with_columns(leg=pl.lit(name), **{"class": pl.lit(name)})
    assert shown in drawn_text(fa.report(fa.optimize(fa.read_network(table), method="lp")).html)
