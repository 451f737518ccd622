"""The revenue of dp controls built on a wrong beta, or on no adjustment, when the given beta is true."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fareadj_jax.base.arrays import Floats
from fareadj_jax.frontier.transform import transform
from fareadj_jax.network.network import Network
from fareadj_jax.network.shows import in_shows
from fareadj_jax.optimizers.methods import MethodOptions
from fareadj_jax.runtime.threads import in_threads
from fareadj_jax.simulation.known_demand.exact import exact_revenue
from fareadj_jax.simulation.known_demand.policies import Optimization
from fareadj_jax.simulation.known_demand.runs import run_all

# The LP and a batch of runs each use one core. More beliefs at once would take too much memory.
BELIEFS_AT_ONCE = 2


def misjudged_revenue(
    network: Network,
    price_demand: Floats,
    beliefs: Sequence[tuple[float, bool]],
    settings: MethodOptions,
    runs: int,
    seed: int,
) -> Floats:
    """[beliefs, runs], for each scale of beta with or without adjustment.

    Legs on their own add their exact revenue to every run. The others are simulated on the same
    passengers. With overbooking every leg is simulated, and `price_demand` is
    found afresh for the slices of frames.
    """
    lone = ~network.shared_legs() & (network.overbooking is None)
    if network.overbooking:
        network = in_shows(network, always_slice=True).sliced
        price_demand = transform(network).classes.price_demand
    connected = replace(network, seats_left=network.seats_left * ~lone)

    def revenue_of(belief: tuple[float, bool]) -> Floats:
        (scale, adjust), earned = belief, np.zeros(runs)
        believed = replace(network, sellup=replace(network.sellup, beta=scale * network.sellup.beta))
        optimization = Optimization(
            network, transform(believed, adjust=adjust), replace(settings, adjust=adjust)
        )
        if lone.any():
            earned += exact_revenue(optimization, price_demand, lone).sum()
        if not lone.all():
            ((outcome, _),) = run_all([replace(optimization, network=connected)], price_demand, runs, seed, 0)
            earned += outcome.revenue
        return earned

    return np.stack(list(in_threads("Trying each beta", revenue_of, beliefs, BELIEFS_AT_ONCE)))
