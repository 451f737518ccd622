"""The sell-up fit against a SciPy L-BFGS loop: `python -m experiments.calibration_speed`.

Both minimise the same objective from the same start. SciPy gets analytic gradients and the same sufficient
statistics, and is not charged for preparing them. It runs on a sample of the paths.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does; it helps both sides

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
from fareadj_jax.forecasting.sellup.model import model_of
from scipy.optimize import minimize
from scipy.special import digamma, gammaln

import fareadj_jax as fa
from experiments.known_history import known_history
from fareadj_jax.forecasting.sellup import estimates as sellup
from fareadj_jax.forecasting.sellup import path_fit
from fareadj_jax.forecasting.sellup.pooling import vague_belief
from fareadj_jax.io.tables.history import read_history
from fareadj_jax.runtime.threads import core_count


def scipy_problem(model, prior, index):
    """The objective with its gradient, and the start, for a path with steady fares and no padded class."""
    history, survey = model.history, model.survey
    block = next(block for block in history.blocks if index in block.paths)
    position = list(block.paths).index(index)
    bookings, is_open = (
        part[position, ..., : history.departures[index]].astype(float)
        for part in (block.bookings, block.open_share)
    )
    frames, classes, _ = bookings.shape
    cells = frames * classes
    lowest = is_open * (is_open[:, ::-1].cumsum(1)[:, ::-1] == 1)
    exposure = np.concatenate([is_open, lowest]).reshape(2 * cells, -1)
    mixed, pure, totals = (bookings * lowest).sum(2), (bookings * (1 - lowest)).sum(2), bookings.sum((0, 1))
    fare = (block.fare[position, ..., 0] - survey.usual_fare[index]) / survey.base_fare[index]
    centre = np.r_[
        np.full(cells + frames, survey.level[index]), prior.mean[index], path_fit.TYPICAL_LOG_SHAPE
    ]
    precision = np.zeros((len(centre), len(centre)))
    precision[: cells + frames, : cells + frames] = path_fit.volume_precision(frames, classes)
    precision[-frames - 1 : -1, -frames - 1 : -1] = np.linalg.inv(prior.covariance[index])
    precision[-1, -1] = path_fit.LOG_SHAPE_SD**-2

    def objective(point):
        rate = np.exp(point)
        product, shape = rate[:cells].reshape(frames, classes), rate[-1]
        slope = -rate[-frames - 1 : -1, None] * fare
        price = rate[cells : cells + frames, None] * np.exp(slope)
        expected = np.concatenate([product, price]).ravel() @ exposure
        factor, spread = (shape + totals) / (shape + expected), np.log1p(expected / shape)
        pull = precision @ (point - centre)
        value = (shape + totals) @ spread - (gammaln(shape + totals) - gammaln(shape)).sum()
        value += totals.sum() * point[-1] + pull @ (point - centre) / 2
        value -= pure.ravel() @ point[:cells] + (mixed * np.log(product + price)).sum()
        weighted = (exposure @ factor).reshape(2, frames, classes) - mixed / (product + price)
        by_product, by_price = product * weighted[0] - pure, price * weighted[1]
        by_shape = shape * (spread + factor - 1 - digamma(shape + totals) + digamma(shape)).sum()
        parts = [by_product.ravel(), by_price.sum(1), (by_price * slope).sum(1), [by_shape]]
        return value, np.concatenate(parts) + pull

    guess = sellup.first_guess(model, block, prior.mean[block.paths])
    return objective, np.concatenate([np.ravel(part[position]) for part in guess])


def timed(work, *arguments, **options):
    began = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - began


def whole_fit(history):
    return sellup.estimates_of(sellup.fit_model(model_of(history)))


def whole_call(file):
    """Seconds and peak resident bytes, in a process of its own. Only Linux reports the peak."""
    fa.use_cache()
    _, seconds = timed(fa.calibrate, file)
    status = Path("/proc/self/status")
    peak = status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else "nan"
    return seconds, 1024 * float(peak)


def print_growth(table, paths):
    for count in (paths // 4, paths // 2, paths):
        part = table.head(len(table) // paths * count)
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
            part.write_parquet(file := Path(folder, "history.parquet"))
            seconds, peak = pool.apply(whole_call, (file,))
        print(f"From Parquet, {count:,} paths and {len(part):,} rows: {seconds:.1f} s, {peak / 1e9:.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=5000)
    parser.add_argument("--sample", type=int, default=200, help="how many of the paths SciPy fits")
    options = parser.parse_args()
    fa.use_cache()
    fa.calibrate(known_history(8).history)  # compiles
    table = known_history(options.paths).history
    named = read_history(table)
    history = named.history
    model = model_of(history)
    prior = vague_belief(options.paths, model.patterns)
    fits, fitting = timed(sellup.fit_history, model, prior, is_final=True)
    _, calibrating = timed(whole_fit, history)

    problems = [scipy_problem(model, prior, index) for index in range(options.sample)]
    ours = np.concatenate(
        [np.hstack([part.reshape(len(part), -1) for part in fit.parameters]) for fit in fits]
    )
    solved, looping = timed(lambda: [minimize(*problem, jac=True, method="L-BFGS-B") for problem in problems])
    gaps = [
        found.fun - problem[0](point)[0]
        for found, problem, point in zip(solved, problems, ours, strict=False)
    ]
    baseline = looping / options.sample

    evaluations = np.mean([found.nfev for found in solved])
    print(f"{options.paths:,} paths, {named.rows:,} rows, {core_count()} cores")
    print(f"SciPy L-BFGS-B: {1e3 * baseline:.2f} ms a path, {evaluations:.0f} evaluations")
    print(f"  its objective less ours: {min(gaps):.1e} to {max(gaps):.1e}")
    steps = np.concatenate([fit.steps for fit in fits]).mean()
    for name, seconds in (
        (f"The same fit ({steps:.0f} steps) with errors", fitting),
        ("With pooling and held-out fit", calibrating),
    ):
        each = seconds / options.paths
        print(f"{name}: {1e3 * each:.2f} ms a path, {baseline / each:.1f} times as fast")
    del named, history, model
    print_growth(table, options.paths)


if __name__ == "__main__":
    main()
