"""Airline revenue management for any fare structure, in JAX.

Names load on first use, so that importing the package is instant and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fareadj_jax.base.errors import InputError as InputError
    from fareadj_jax.demand.arrays import DemandArrays as DemandArrays
    from fareadj_jax.demand.model import DemandModel as DemandModel
    from fareadj_jax.demand.model import HybridDemand as HybridDemand
    from fareadj_jax.demand.model import StandardDemand as StandardDemand
    from fareadj_jax.demand.offer_sets import all_offer_sets as all_offer_sets
    from fareadj_jax.demand.offer_sets import logit_sales as logit_sales
    from fareadj_jax.demand.sellup import frat5_to_beta as frat5_to_beta
    from fareadj_jax.demand.sellup import sellup_demand as sellup_demand
    from fareadj_jax.forecasting.built_in import ConditionalForecaster as ConditionalForecaster
    from fareadj_jax.forecasting.built_in import QForecaster as QForecaster
    from fareadj_jax.forecasting.built_in import SmoothingForecaster as SmoothingForecaster
    from fareadj_jax.forecasting.forecaster import BookingHistory as BookingHistory
    from fareadj_jax.forecasting.forecaster import Forecaster as Forecaster
    from fareadj_jax.forecasting.logit import LogitFit as LogitFit
    from fareadj_jax.forecasting.logit import fit_logit as fit_logit
    from fareadj_jax.forecasting.pickup import hybrid_forecast as hybrid_forecast
    from fareadj_jax.forecasting.pickup import standard_forecast as standard_forecast
    from fareadj_jax.forecasting.sellup.log_likelihood import sellup_log_likelihood as sellup_log_likelihood
    from fareadj_jax.frontier.ladder import Adjusted as Adjusted
    from fareadj_jax.frontier.ladder import adjust_fares as adjust_fares
    from fareadj_jax.frontier.ladder import adjust_logit_fares as adjust_logit_fares
    from fareadj_jax.frontier.offer_sets import Frontier as Frontier
    from fareadj_jax.frontier.offer_sets import efficient_frontier as efficient_frontier
    from fareadj_jax.io.tables.network import read_network as read_network
    from fareadj_jax.network.network import Network as Network
    from fareadj_jax.network.problem import Problem as Problem
    from fareadj_jax.optimizers.dp.bellman import LegSolution as LegSolution
    from fareadj_jax.optimizers.dp.bellman import PricingSolution as PricingSolution
    from fareadj_jax.optimizers.dp.bellman import bellman as bellman
    from fareadj_jax.optimizers.dp.bellman import pricing_dp as pricing_dp
    from fareadj_jax.optimizers.dp.exact import ExactSolution as ExactSolution
    from fareadj_jax.optimizers.dp.exact import exact_network_dp as exact_network_dp
    from fareadj_jax.optimizers.emsrb import BookingLimits as BookingLimits
    from fareadj_jax.optimizers.emsrb import emsrb as emsrb
    from fareadj_jax.optimizers.lp.one_leg import Allocation as Allocation
    from fareadj_jax.optimizers.lp.one_leg import deterministic_optimum as deterministic_optimum
    from fareadj_jax.optimizers.network_dp import DecompositionSolution as DecompositionSolution
    from fareadj_jax.optimizers.network_dp import dp_decomposition as dp_decomposition
    from fareadj_jax.optimizers.own import Optimizer as Optimizer
    from fareadj_jax.optimizers.solve import Solution as Solution
    from fareadj_jax.optimizers.solve import solve as solve
    from fareadj_jax.policy.availability import seats_from_bid_prices as seats_from_bid_prices
    from fareadj_jax.policy.availability import seats_from_limits as seats_from_limits
    from fareadj_jax.policy.policy import Policy as Policy
    from fareadj_jax.reporting.page import Report as Report
    from fareadj_jax.reporting.reports import report as report
    from fareadj_jax.runtime.cache import use_cache as use_cache
    from fareadj_jax.workflows.calibrate import Calibration as Calibration
    from fareadj_jax.workflows.calibrate import calibrate as calibrate
    from fareadj_jax.workflows.compare import Comparison as Comparison
    from fareadj_jax.workflows.compare import compare as compare
    from fareadj_jax.workflows.evaluate import Evaluation as Evaluation
    from fareadj_jax.workflows.evaluate import evaluate as evaluate
    from fareadj_jax.workflows.forecast import Forecast as Forecast
    from fareadj_jax.workflows.forecast import forecast as forecast
    from fareadj_jax.workflows.optimize import Controls as Controls
    from fareadj_jax.workflows.optimize import optimize as optimize
    from fareadj_jax.workflows.sensitivity import Sensitivity as Sensitivity
    from fareadj_jax.workflows.sensitivity import sensitivity as sensitivity
    from fareadj_jax.workflows.simulate import Simulation as Simulation
    from fareadj_jax.workflows.simulate import simulate as simulate

    __version__: str

_MODULES = {
    "Adjusted": "frontier.ladder",
    "Allocation": "optimizers.lp.one_leg",
    "BookingHistory": "forecasting.forecaster",
    "BookingLimits": "optimizers.emsrb",
    "Calibration": "workflows.calibrate",
    "Comparison": "workflows.compare",
    "Controls": "workflows.optimize",
    "DecompositionSolution": "optimizers.network_dp",
    "DemandArrays": "demand.arrays",
    "DemandModel": "demand.model",
    "Evaluation": "workflows.evaluate",
    "ExactSolution": "optimizers.dp.exact",
    "Forecast": "workflows.forecast",
    "Forecaster": "forecasting.forecaster",
    "ConditionalForecaster": "forecasting.built_in",
    "QForecaster": "forecasting.built_in",
    "SmoothingForecaster": "forecasting.built_in",
    "Frontier": "frontier.offer_sets",
    "HybridDemand": "demand.model",
    "InputError": "base.errors",
    "LegSolution": "optimizers.dp.bellman",
    "LogitFit": "forecasting.logit",
    "Network": "network.network",
    "Optimizer": "optimizers.own",
    "Policy": "policy.policy",
    "PricingSolution": "optimizers.dp.bellman",
    "Problem": "network.problem",
    "Report": "reporting.page",
    "Sensitivity": "workflows.sensitivity",
    "Simulation": "workflows.simulate",
    "Solution": "optimizers.solve",
    "StandardDemand": "demand.model",
    "adjust_fares": "frontier.ladder",
    "adjust_logit_fares": "frontier.ladder",
    "all_offer_sets": "demand.offer_sets",
    "bellman": "optimizers.dp.bellman",
    "calibrate": "workflows.calibrate",
    "compare": "workflows.compare",
    "deterministic_optimum": "optimizers.lp.one_leg",
    "dp_decomposition": "optimizers.network_dp",
    "efficient_frontier": "frontier.offer_sets",
    "emsrb": "optimizers.emsrb",
    "evaluate": "workflows.evaluate",
    "exact_network_dp": "optimizers.dp.exact",
    "fit_logit": "forecasting.logit",
    "forecast": "workflows.forecast",
    "frat5_to_beta": "demand.sellup",
    "hybrid_forecast": "forecasting.pickup",
    "logit_sales": "demand.offer_sets",
    "optimize": "workflows.optimize",
    "pricing_dp": "optimizers.dp.bellman",
    "read_network": "io.tables.network",
    "report": "reporting.reports",
    "seats_from_bid_prices": "policy.availability",
    "seats_from_limits": "policy.availability",
    "sellup_demand": "demand.sellup",
    "sellup_log_likelihood": "forecasting.sellup.log_likelihood",
    "sensitivity": "workflows.sensitivity",
    "simulate": "workflows.simulate",
    "solve": "optimizers.solve",
    "standard_forecast": "forecasting.pickup",
    "use_cache": "runtime.cache",
}
__all__ = list(_MODULES)

if not TYPE_CHECKING:  # a type checker would take every misspelt name as found

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("fareadj")
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
