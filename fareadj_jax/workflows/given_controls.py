"""The controls that `evaluate` is given, in any of their forms, as one more method."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from typing_extensions import TypeAliasType

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.frontier.transformed import Transformed
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.tables.controls import GivenControls, read_controls
from fareadj_jax.io.tables.sources import Source, is_source
from fareadj_jax.network.dense import Layout
from fareadj_jax.network.network import Network
from fareadj_jax.network.shows import InShows
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.solve import Solution
from fareadj_jax.policy.policy import Policy
from fareadj_jax.simulation.known_demand.policies import Given, Optimization
from fareadj_jax.workflows.optimize import Controls

# A signature shows this by name.
AnyControls = TypeAliasType("AnyControls", Source | list[Source] | Controls | Solution | Policy)


@dataclass(frozen=True)
class GivenMethod:
    optimization: Optimization
    files: tuple[Path, ...]
    notices: tuple[str, ...]


def given_method(
    controls: AnyControls,
    network: Network,
    transformed: Transformed,
    settings: MethodOptions,
    dialect: Dialect,
    shows: InShows | None,
) -> GivenMethod:
    """The controls are applied as they stand: to the face fares, unless they bring adjusted ones."""
    given = _read(controls, shows.at_starts if shows else network, dialect)
    method = Given(given.policy)
    if shows:
        network, given, method = _in_slices(given, shows)
    value, notices = network.products.fare if given.value is None else given.value, given.notices
    if given.policy.bid_price is not None:
        fares = "face" if given.value is None else "given adjusted"
        notices += (f"The given bid prices meet the {fares} fares, and hold through whole frames.",)
    options = MethodOptions(method, given.value is not None, settings.steps, hardware=settings.hardware)
    valued = replace(transformed, classes=replace(transformed.classes, value=value))
    return GivenMethod(Optimization(network, valued, options), given.files, notices)


def _in_slices(given: GivenControls, shows: InShows) -> tuple[Network, GivenControls, Given]:
    """Every slice of a frame has the frame's controls."""
    network, legs = shows.sliced, shows.sliced.overbooking
    if legs is None or given.seats is None:
        fault = "a Policy or a Solution does not say how far a leg overbooks"
        raise InputError(InputProblem(fault, "Give tables of controls, or what optimize returns"))
    frame = np.searchsorted(shows.first_slice, np.arange(len(network.days_prior)), side="right") - 1
    tables = (None if part is None else np.asarray(part) for part in given.policy)
    policy = Policy(*(part[:, frame] if part is not None and part.shape[1] > 1 else part for part in tables))
    most = given.seats + legs.held * (policy.bid_price is None)
    network = replace(network, seats_left=given.seats, overbooking=legs._replace(most=most))
    value = None if given.value is None else given.value[shows.row]
    return network, given._replace(value=value), Given(policy, shows.first_slice[frame])


def tables_of(controls: Controls) -> list[pl.DataFrame]:
    """Those that `evaluate` can apply."""
    names = pl.col("^(leg|path|departure|cabin)$")
    tables = (controls.bid_prices, controls.booking_limits, controls.leg_results.select(names, "bid_price"))
    fares = controls.adjusted_fares.select(names, "class", "days_prior", "adjusted_fare")
    return [next(table for table in tables if table is not None), fares]


def _read(controls: Any, network: Network, dialect: Dialect) -> GivenControls:
    if isinstance(controls, Policy):
        return GivenControls(controls)
    if isinstance(controls, Solution):
        layout = Layout.of(network)
        if controls.adjusted_fare.shape != layout.shape:
            fault = f"the solution has the shape {controls.adjusted_fare.shape}, not {layout.shape}"
            raise InputError(InputProblem(fault, "Give a solution of the same network"))
        return GivenControls(controls.policy, layout.rows(np.asarray(controls.adjusted_fare, float)))
    if isinstance(controls, Controls):
        controls = tables_of(controls)
    sources = list(controls) if isinstance(controls, list | tuple) else [controls]
    if not sources or not all(map(is_source, sources)):
        remedy = "Pass files, folders or data frames, or a Policy, a Solution or what optimize returns"
        raise InputError(InputProblem(f"controls has the type {type(controls).__name__}", remedy))
    return read_controls(sources, network, dialect)
