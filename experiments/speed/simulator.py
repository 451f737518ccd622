"""The simulator against the same model in plain Python.

Both sides forecast with EM before every departure, and run EMSRb on every leg in every frame. The
three-market network is timed too when FAREADJ_DATA is set.
"""

import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.speed.timing import agree, in_process, show, time_calls, verdict

NETWORK_D = Path(__file__).parents[2] / "configs" / "network_d"
EMSRB = {
    "run": {"forecast_every": 1},
    "systems": {"standard": {"optimizer": "emsrb", "nesting": "class"}},
}
TARGET = 30


def _ours(configs: list[Any], options: dict[str, Any], cores: int | None) -> Callable[[], dict[str, Any]]:
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    from fareadj_jax.workflows.simulate import simulate

    return lambda: simulate(*configs, **options).summary


def _plain(configs: list[Any], options: dict[str, Any], departures: int) -> tuple[float, list[float]]:
    """Passengers a second, with the quick first departures, and the revenue of each after the burn."""
    from fareadj_jax.io.config.study import read_study
    from fareadj_jax.simulation.carriers.hubs import with_hub_network
    from fareadj_jax.simulation.carriers.settings import Faults
    from tests.reference_simulator import Reference

    settings = read_study(configs, {}).settings
    if settings.hubs:
        settings = with_hub_network(settings, settings.hubs, Faults())
    reference = Reference(settings, {name: settings.systems[own] for name, own in settings.carriers.items()})
    passengers, revenue, began = 0, [], time.perf_counter()
    for _ in range(departures):
        frames = reference.draw()
        passengers += sum(map(len, frames))
        revenue.append(sum(offer.fare for offer in reference.fly(frames)))
    return passengers / (time.perf_counter() - began), revenue[options["burn"] :]


def compare(title: str, configs: list[Any], options: dict[str, Any], plain_departures: int) -> None:
    print(title)
    plain, revenue = in_process(_plain, configs, options, plain_departures)
    print(f"  plain Python, {plain_departures} departures on one core: {plain:,.0f} passengers a second")
    for cores in (1, None) if hasattr(os, "sched_setaffinity") else (None,):
        size = f"{options['trials']} x {options['departures']} departures"
        name = f"simulate, {size}, {'one core' if cores else 'all cores'}"
        timing = show(name, time_calls(_ours, configs, options, cores, repeats=1))
        speed = timing.answer["passengers"] / timing.warm
        print(f"    {speed:,.0f} passengers a second, {speed / plain:.1f} times plain Python")
    variance = statistics.variance(revenue) / len(revenue) + timing.answer["revenue_se"] ** 2
    gap = abs(statistics.mean(revenue) - timing.answer["revenue"]) / variance**0.5
    agree("difference in revenue, in standard errors", gap, 4)
    verdict("passengers a second over plain Python's", speed / plain, least=TARGET)


def run(folder: Path, device: str | None) -> None:
    configs = [NETWORK_D / "network.toml", NETWORK_D / "competition.toml", EMSRB]
    options = {"trials": 2, "departures": 100, "burn": 26, "scenarios": ["standard"], "device": device}
    compare("Network D, two carriers", configs, options, 36)
    published = Path(os.environ.get("FAREADJ_DATA", ""), "passengersim", "3mkt", "08-untrunc-em.yaml")
    if published.is_file():
        options = {"trials": 10, "departures": 500, "burn": 100, "device": device}
        compare("The three-market network", [published], options, 500)
