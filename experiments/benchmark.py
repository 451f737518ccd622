"""Time fareadj against its baselines: `python -m experiments.benchmark [PART ...] [--device gpu]`."""

import argparse
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from experiments.speed import bellman, emsrb, gradient, networks, overbooking, release, simulator

PARTS = {
    "bellman": bellman.run,
    "emsrb": emsrb.run,
    "hub": networks.run_hub,
    "ferry": networks.run_ferry,
    "scale": networks.run_scale,
    "overbooking": overbooking.run,
    "gradient": gradient.run,
    "simulator": simulator.run,
    "optimize": release.run_optimize,
    "commands": release.run_others,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; the default is all"
    )
    parser.add_argument("--device", choices=("cpu", "gpu", "tpu"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part named {unknown.pop()}")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # a cache would hide the time to compile
    print(f"{os.cpu_count()} cores, {platform.machine()}, JAX {version('jax')}")
    for name in options.parts or PARTS:
        print()
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder), options.device)


if __name__ == "__main__":
    main()
