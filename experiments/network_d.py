"""Figures 8 and 9 of Fiig et al. (2010), on a stand-in network D: `python -m experiments.network_d`.

It runs the paper's twelve cases, and in each of its four settings three that the paper did not: DAVN-MR with
its adjustment scaled by 0.25, DP decomposition with adjustment, and DAVN-MR with beta from `calibrate`. A
second run takes up the trials that the first one finished.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import altair as alt
import polars as pl

import fareadj_jax as fa
from fareadj_jax.workflows.simulate import Simulation, simulate

CONFIGS = Path(__file__).parent.parent / "configs" / "network_d"
PAPER_CASES = ("standard", "hybrid", "davn-mr")
CASES = (*PAPER_CASES, "scaled", "dp-mr", "calibrated")
LABELS = dict(zip(CASES, ("Standard", "Hybrid", "DAVN-MR", "Scaled", "DP-MR", "Calibrated"), strict=True))
STRUCTURES = ("undifferentiated", "semi-differentiated")
QUICK = {"hubs": {"cities": 4}, "run": {"departures": 120, "burn": 60}}
BASELINE_LOAD = 85.0
# Student's t at 97.5%, for the 4 batches of a quick run and the 10 of a full one.
T_VALUES = {4: 3.182, 10: 2.262}

# The ranges in the paper's text, which cover both structures: the gain in percent over the case before,
# and the load factor. It says that hybrid leaves the monopoly's load factor, and gives none in competition.
PAPER_GAINS = {
    "monopoly": {"hybrid": (10, 16), "davn-mr": (16, 16)},
    "competition": {"hybrid": (10, 13), "davn-mr": (9, 14)},
}
PAPER_LOADS = {
    "monopoly": {"standard": (85, 85), "hybrid": (85, 85), "davn-mr": (72, 74)},
    "competition": {"standard": (85, 85), "davn-mr": (65, 68)},
}
PAPER_RIVAL_LOAD = (93, 94)
# Each case's step is measured from this one.
BEFORE = {"hybrid": "standard"} | dict.fromkeys(CASES[2:], "hybrid")


class Setting(NamedTuple):
    market: str
    structure: str

    @property
    def name(self) -> str:
        return f"{self.market}-{self.structure}"

    def configs(self, quick: bool) -> list[Any]:
        names = ["network", self.market, *["semi_differentiated"] * (self.structure == STRUCTURES[1])]
        return [*(CONFIGS / f"{name}.toml" for name in names), QUICK if quick else {}]


SETTINGS = [Setting(market, structure) for market in PAPER_GAINS for structure in STRUCTURES]


def calibrated_system(configs: list[Any], folder: Path, trials: Path) -> dict[str, Any]:
    """DAVN-MR with beta fitted to the standard system's own history, from passengers of another seed."""
    past = simulate(*configs, scenarios=["standard"], seed=1, history=True, resume=trials)
    own = past.history.filter(pl.col("path").cast(pl.String).str.starts_with("AL1 "))
    table = folder / f"sellup-{own.hash_rows().sum():x}.csv"
    if not table.exists():
        folder.mkdir(parents=True, exist_ok=True)
        fa.calibrate(own).sellup.write_csv(table.with_suffix(".part"))
        table.with_suffix(".part").replace(table)
    frat5 = pl.read_csv(table).group_by("days_prior", maintain_order=True).agg(pl.col("frat5").median())
    print(f"  median calibrated FRAT5 by frame: {' '.join(f'{value:.2f}' for value in frat5['frat5'])}")
    system = {"optimizer": "davn", "forecast": "hybrid", "sellup": table, "adjustment": 1}
    return {"systems": {"calibrated": system}, "scenarios": {"calibrated": {"AL1": "calibrated"}}}


def run_setting(setting: Setting, cases: list[str], quick: bool, out: Path) -> Simulation:
    configs, folder = setting.configs(quick), out / setting.name
    if "calibrated" in cases:
        configs.append(calibrated_system(configs, folder, out / "trials"))
    result = simulate(*configs, scenarios=cases, resume=out / "trials")
    result.write(folder)
    for notice in result.notices:
        print(f"  note: {notice}")
    return result


def table_of(setting: Setting, result: Simulation) -> pl.DataFrame:
    """A row for each case and carrier, with the half-widths of 95% confidence intervals."""
    t, keys = T_VALUES[result.summary["batches"]], ["scenario", "carrier"]
    table = result.carriers.select(
        *keys, "revenue", "load_factor", load_factor_ci=t * pl.col("load_factor_se")
    )
    baselines = {"gain": pl.lit("standard"), "step": pl.col("scenario").replace_strict(BEFORE, default=None)}
    for name, baseline in baselines.items():
        pairs = result.differences.filter(pl.col("baseline") == baseline)
        columns = {name: pl.col("revenue_percent"), f"{name}_ci": t * pl.col("revenue_percent_se")}
        table = table.join(pairs.select(*keys, **columns), on=keys, how="left", maintain_order="left")
    return table.select(
        pl.lit(setting.market).alias("market"), pl.lit(setting.structure).alias("structure"), pl.all()
    )


def order_holds(result: Simulation, adjusted: str) -> bool:
    """Standard < hybrid < DAVN-MR in revenue, and DAVN-MR lowers the load factor, all beyond noise."""
    t, own = T_VALUES[result.summary["batches"]], result.differences.filter(carrier="AL1")
    steps = [
        own.filter(scenario=case, baseline=BEFORE[case]).row(0, named=True) for case in ("hybrid", adjusted)
    ]
    rises = all(step["revenue_change"] > t * step["revenue_change_se"] for step in steps)
    return rises and steps[1]["load_factor_change"] < -t * steps[1]["load_factor_change_se"]


def show(table: pl.DataFrame) -> None:
    for row in table.iter_rows(named=True):
        changes = "".join(
            f"   {row[name]:+6.1f}% ±{row[f'{name}_ci']:.1f} on {base:<8}"
            for name, base in (("gain", "standard"), ("step", BEFORE.get(row["scenario"])))
            if row[name] is not None and (name == "gain" or base != "standard")
        )
        load = f"load factor {row['load_factor']:.1f} ±{row['load_factor_ci']:.1f}"
        print(f"  {row['scenario']:<11}{row['carrier']} {row['revenue']:>11,.0f}   {load}{changes}")


def figure(market: str, table: pl.DataFrame) -> alt.VConcatChart:
    """The paper's two panels, with the step in revenue in place of the index, which its ranges are of."""
    rows = table.filter(market=market).with_columns(case=pl.col("scenario").replace_strict(LABELS))
    own, rival = rows.filter(carrier="AL1"), rows.filter(carrier="AL2")
    index = own.with_columns(index=100 + pl.col("gain").fill_null(0), index_ci=pl.col("gain_ci").fill_null(0))
    panels = [
        _panel(index, "index", "Revenue index (standard = 100)", {}),
        _panel(
            own.drop_nulls("step"),
            "step",
            "Gain in %: hybrid on standard, others on hybrid",
            PAPER_GAINS[market],
        ),
        _panel(own, "load_factor", "Load factor (%)", PAPER_LOADS[market]),
    ]
    if len(rival):
        panels.append(
            _panel(rival, "load_factor", "The rival's load factor (%)", {"davn-mr": PAPER_RIVAL_LOAD})
        )
    title = alt.Title(
        f"Airline 1 on a stand-in network D: {market}",
        subtitle="Points are ours, with 95% confidence intervals. Grey bands are the paper's ranges.",
    )
    return alt.vconcat(alt.hconcat(*panels[:2]), alt.hconcat(*panels[2:]), title=title).configure_legend(
        orient="bottom"
    )


def _panel(rows: pl.DataFrame, name: str, title: str, paper: dict[str, tuple[int, int]]) -> alt.LayerChart:
    rows = rows.select(
        "case",
        "structure",
        value=name,
        low=pl.col(name) - pl.col(f"{name}_ci"),
        high=pl.col(name) + pl.col(f"{name}_ci"),
    )
    order = [label for label in LABELS.values() if label in rows["case"]]
    x = alt.X("case:N", title=None, scale=alt.Scale(domain=order), axis=alt.Axis(labelAngle=0))
    y = alt.Y("low:Q", title=None, scale=alt.Scale(zero=False, padding=12))
    colour = alt.Color("structure:N", title=None, sort=list(STRUCTURES))
    ours = alt.Chart(rows).encode(
        x=x, xOffset=alt.XOffset("structure:N", sort=list(STRUCTURES)), color=colour
    )
    layers = [
        ours.mark_rule(strokeWidth=2).encode(y=y, y2="high:Q"),
        ours.mark_point(filled=True, size=25, opacity=1).encode(y="value:Q"),
        ours.mark_text(dy=-7, fontSize=10).encode(y="high:Q", text=alt.Text("value:Q", format=".1f")),
    ]
    # A single published figure is drawn as the range that rounds to it.
    bands = [
        {"case": LABELS[case], "low": low - 0.5 * (low == high), "high": high + 0.5 * (low == high)}
        for case, (low, high) in paper.items()
    ]
    if bands:
        layers.insert(0, alt.Chart(pl.DataFrame(bands)).mark_bar(color="#ddd").encode(x=x, y=y, y2="high:Q"))
    return alt.layer(*layers).properties(width=380, height=200, title=alt.Title(title, fontSize=12))


def find_levels(quick: bool) -> None:
    """The one fitted number: the multiplier at which the standard system fills 85% of its seats."""
    for setting in (setting for setting in SETTINGS if setting.structure == STRUCTURES[0]):
        tried: list[tuple[float, float]] = []
        level = 1.0
        while not tried or abs(tried[-1][1] - BASELINE_LOAD) > 0.1:
            if len(tried) == 8:
                raise SystemExit("No multiplier gives the baseline load factor.")
            more = {"passengers": {"multiplier": level}}
            result = simulate(*setting.configs(quick), more, scenarios=["standard"])
            tried.append((level, result.carriers["load_factor"][0]))
            print(f"{setting.market}: multiplier {level:.3f} gives {tried[-1][1]:.2f}%", flush=True)
            (before, was), (last, load) = ([(0.0, 0.0), *tried])[-2:]
            level = round(last + (BASELINE_LOAD - load) * (last - before) / (load - was), 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/network_d"))
    parser.add_argument("--quick", action="store_true", help="8 cities, not 40, and fewer departures")
    parser.add_argument("--settings", nargs="+", choices=[setting.name for setting in SETTINGS])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--levels", action="store_true", help="find the demand multipliers, and stop")
    options = parser.parse_args()
    fa.use_cache()
    if options.levels:
        return find_levels(options.quick)
    out, cases = (
        options.out / ("quick" if options.quick else "full"),
        [c for c in CASES if c in options.cases],
    )
    began, tables = (time.perf_counter(), time.process_time()), []
    for setting in SETTINGS:
        if setting.name in (options.settings or [setting.name]):
            print(setting.name, flush=True)
            result = run_setting(setting, cases, options.quick, out)
            if set(PAPER_CASES) <= set(cases):
                tables.append(table_of(setting, result))
                show(tables[-1])
                for case in (case for case in ("davn-mr", "scaled") if case in cases):
                    verdict = "holds" if order_holds(result, case) else "DOES NOT HOLD"
                    print(f"  => the order standard < hybrid < {case} {verdict}", flush=True)
    if tables:
        table = pl.concat(tables)
        table.write_csv(out / "results.csv")
        for number, market in enumerate(PAPER_GAINS, 8):
            if market in table["market"]:
                figure(market, table).save(out / f"figure{number}.svg")
    wall, cpu = time.perf_counter() - began[0], time.process_time() - began[1]
    print(f"Wrote to {out} after {wall:.0f} s, and {cpu:.0f} s of CPU.")


if __name__ == "__main__":
    main()
