"""What `calibrate` tells the user about its fit."""

import polars as pl

from fareadj_jax.forecasting.sellup.comparison import Comparison
from fareadj_jax.forecasting.sellup.exploration import EXPLORED, WANTED, Advice
from fareadj_jax.forecasting.sellup.pooling import ASSUMED_FRAT5
from fareadj_jax.io.parsing.table import listed


def doubts(path_fit: pl.DataFrame) -> list[str]:
    outcomes = {
        "pooled": "Beta cannot be identified on {paths} ({reason}), so it is pooled from the other paths.",
        "assumed": "Beta cannot be identified on {paths} ({reason}), and there is no path to pool from. "
        f"A FRAT5 of {ASSUMED_FRAT5:g} is assumed: replace it with your own.",
        "thin": "Beta on {paths} leans on the other paths or on the prior, as {reason}.",
        "poor": "The fit on {paths} is in doubt, as {reason}. Compare the two errors in path_fit: a small "
        "gap may be chance.",
    }
    groups = path_fit.filter(pl.col("beta_source") != "fitted").group_by("beta_source", "reason").agg("path")
    notices = [
        outcomes[source].format(paths=listed(paths), reason=reason)
        for source, reason, paths in groups.sort("beta_source", "reason").iter_rows()
    ]
    if len(partly := path_fit.drop_nulls("borrowed_frames")["path"]):
        notices.append(
            f"Only one fare was ever the lowest open in some frames of {listed(partly)}. Beta there is "
            "borrowed from other frames and paths: see borrowed_frames in path_fit."
        )
    if len(failed := path_fit.filter(~pl.col("converged"))["path"]):
        notices.append(
            f"The fit did not converge on {listed(failed)}. Check their history before using them."
        )
    return notices


def on_exploring(advice: Advice | None, rests_on_fare_levels: bool) -> list[str]:
    if advice is None:
        return []
    finding = (
        "The closures cannot identify sell-up, so beta rests on fares that differ between departures. It is too "
        "low if they were dearer when demand was expected to be high."
        if rests_on_fare_levels
        else f"The closures say too little about sell-up in frames that hold {advice.unknown:.0%} of the bookings."
    )
    if len(advice.departures) < len(EXPLORED):
        return [f"{finding} To learn it, set the fare at random in some frames."]
    (few, many), (slow, fast) = EXPLORED, advice.departures
    return [
        f"{finding} To learn it, explore: make a random class the lowest open on all of a market's paths in "
        f"{few:.0%} of its frames for about {slow:,} departures, or in {many:.0%} for about {fast:,}. That would "
        f"give a typical beta a standard error of {WANTED:.0%} from its own bookings, and pooling helps further."
    ]


def on_the_form(comparison: Comparison | None, is_free: bool) -> list[str]:
    if comparison is None:
        return []
    gain, error = abs(comparison.gain), comparison.gain_se
    figures = f"(by {gain:,.0f} in log-likelihood, with a standard error of {error:,.0f})"
    if comparison.gain > 0 and comparison.is_clear:
        better = f"A free sell-up curve fits held-out departures better than the exponential {figures}."
        return [better if is_free else f"{better} Use --sellup free."]
    if not is_free:
        return []
    verdict = (
        f"worse than the exponential {figures}" if comparison.is_clear else "about as well as the exponential"
    )
    return [
        f"The free sell-up curve fits held-out departures {verdict}, which also answers to a change of fares."
    ]
