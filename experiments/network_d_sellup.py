"""Sell-up from `calibrate` alone, for `experiments.network_d`. No fit sees the passengers it is judged on."""

import time
from typing import Any, NamedTuple

import fareadj_jax as fa
from experiments.network_d_cases import SYSTEMS, Lab, Setting

HISTORY_SEED, HISTORY_BURN, WINDOW = 1, 50, 26


class Lesson(NamedTuple):
    departures: int
    explore: float
    curve: str = "free"

    def __str__(self) -> str:
        return f"{self.curve} curve from {self.departures} departures with {self.explore:.0%} explored"


def calibrated(lab: Lab, setting: Setting, lesson: Lesson) -> dict[str, Any]:
    """DAVN-MR, fitted to the history of a monopoly's standard system, which has no belief about sell-up."""
    trials = -(-lesson.departures // WINDOW)  # as a trial gives no more of its history than the window
    run = {"trials": trials, "burn": HISTORY_BURN, "departures": HISTORY_BURN + lesson.departures // trials}
    system = SYSTEMS["standard"] | {"explore": lesson.explore}
    configs = [*lab.configs(setting, system), {"run": run | {"seed": HISTORY_SEED}}]
    folder = lab.place("fits", *configs, lesson.curve)
    if not (folder / "summary.json").exists():
        began = time.process_time()
        history = fa.simulate(*configs, scenarios=["case"], history=True).history
        assert history["departure"].n_unique() == lesson.departures
        fa.calibrate(history, sellup=lesson.curve).write(folder)
        print(f"    fitted the {lesson}, in {time.process_time() - began:.0f} s of CPU", flush=True)
    return {"optimizer": "davn", "forecast": "hybrid", "sellup": str(folder.resolve()), "adjustment": 1}
