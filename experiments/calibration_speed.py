"""The sell-up fit against a SciPy L-BFGS loop: `python -m experiments.calibration_speed`.

Both minimise the same objective from the same start. SciPy gets analytic gradients and the same sufficient
statistics, and is not charged for preparing them. The whole call is then timed from a Parquet file.
"""

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import digamma, gammaln
from threadpoolctl import threadpool_limits

import fareadj_jax as fa
from experiments.known_history import known_history
from fareadj_jax.forecasting.sellup import estimates, likelihood
from fareadj_jax.forecasting.sellup.curves import FORMS
from fareadj_jax.forecasting.sellup.ladders import Ladders
from fareadj_jax.forecasting.sellup.model import Model
from fareadj_jax.forecasting.sellup.pooling import Pools
from fareadj_jax.io.tables.history import read_history
from fareadj_jax.runtime.threads import core_count, in_threads


def unfitted(table):
    """Tally a history with steady fares and whole frames. Give its batches, each with a vague prior."""
    named = read_history(table)
    model = Model.of(Ladders(named.history, named.cabins), FORMS["exponential"], overflows=False)
    pools = Pools.unlearnt(1, model.terms)
    return [
        estimates.new_batch(model, pools, *each) for each in model.batches(np.ones(len(named.paths), bool))
    ]


def fit_all(batches, tolerance=estimates.TOLERANCE):
    list(in_threads("Fitting", lambda batch: batch.fit(tolerance), batches))


def scipy_problem(batch, index):
    """The objective with its gradient, and the start, for one ladder of a batch that is not yet fitted."""
    counts, terms = batch.tally, batch.model.terms
    stages, classes, effects = len(terms.basis), batch.shape.classes, batch.effects[index]
    exposure = counts.exposure[index].reshape(2 * stages * classes, -1).astype(float)
    groups, sales = counts.group_exposure[index].sum(0).astype(float), counts.sales[index].sum(0)
    totals, rise, basis = counts.bookings[index].sum(0), batch.stages.rise[index, ..., 0], terms.basis[:, 0]
    volumes = stages * (classes + 1)
    centre = np.r_[
        np.full(volumes, batch.level[index]), batch.prior.mean[index], likelihood.TYPICAL_LOG_SHAPE
    ]
    precision = block_diag(
        likelihood.volume_precision(stages, classes),
        np.linalg.inv(batch.prior.covariance[index]),
        likelihood.LOG_SHAPE_SD**-2,
    )

    def objective(point):
        logs, curve, by_effect = np.split(point[:-1], [volumes, volumes + basis.shape[1]])
        logs, shape, scale = logs.reshape(stages, -1), np.exp(point[-1]), np.exp(by_effect @ effects)
        slope = -np.exp(terms.centre[:, 0] + basis @ curve)[:, None] * rise
        rates = np.exp(np.hstack([logs[:, :-1], logs[:, -1:] + slope]))
        due, mean = scale * (rates.ravel() @ exposure), (groups @ rates[..., None])[..., 0] + 1e-300
        spread, factor = np.log1p(due / shape), (shape + totals) / (shape + due)
        pull = precision @ (point - centre)
        value = (shape + totals) @ spread - (gammaln(shape + totals) - gammaln(shape)).sum()
        value += (
            totals @ (point[-1] - np.log(scale)) - (sales * np.log(mean)).sum() + pull @ (point - centre) / 2
        )
        by_rate = rates * (
            (exposure @ (factor * scale)).reshape(rates.shape) - ((sales / mean)[:, None] @ groups)[:, 0]
        )
        by_price = by_rate[:, classes:]
        parts = [
            np.column_stack([by_rate[:, :classes], by_price.sum(1)]).ravel(),
            (by_price * slope).sum(1) @ basis,
            effects @ (factor * due - totals),
            [shape * (spread + factor - 1 - digamma(shape + totals) + digamma(shape)).sum()],
        ]
        return value, np.concatenate(parts) + pull

    return objective, batch.parameters[index].copy()


def timed(work, *arguments, **options):
    began = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - began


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
    parser.add_argument("--sample", type=int, default=512, help="how many of the paths both sides fit")
    options = parser.parse_args()
    fa.use_cache()
    threadpool_limits(1, "blas")  # as calibrate does; it helps both sides
    fa.calibrate(known_history(8).history)  # compiles
    table = known_history(options.paths).history
    batches = unfitted(table.head(len(table) // options.paths * options.sample))
    problems = [scipy_problem(batch, index) for batch in batches for index in range(len(batch.members))]
    _, fitting = timed(fit_all, batches)
    solved, looping = timed(lambda: [minimize(*problem, jac=True, method="L-BFGS-B") for problem in problems])
    ours = np.concatenate([batch.parameters for batch in batches])
    gaps = [
        found.fun - problem[0](point)[0] for found, problem, point in zip(solved, problems, ours, strict=True)
    ]
    print(f"{options.sample:,} paths, {core_count()} cores")
    print(f"SciPy L-BFGS-B: {1e3 * looping / options.sample:.2f} ms a path")
    print(f"  its objective less ours: {min(gaps):.1e} to {max(gaps):.1e}")
    print(
        f"The same fit: {1e3 * fitting / options.sample:.2f} ms a path, {looping / fitting:.1f} times as fast"
    )
    print_growth(table, options.paths)


if __name__ == "__main__":
    main()
