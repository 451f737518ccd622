"""The `fareadj` command. Each subcommand imports JAX inside its function, so that help is instant."""

import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version

from cyclopts import App, CycloptsError, Parameter

from fareadj_jax.cli.calibrate import calibrate
from fareadj_jax.cli.evaluate import evaluate
from fareadj_jax.cli.example import example
from fareadj_jax.cli.forecast import forecast
from fareadj_jax.cli.optimize import optimize
from fareadj_jax.cli.screen import warn
from fareadj_jax.cli.sensitivity import sensitivity
from fareadj_jax.cli.simulate import simulate
from fareadj_jax.errors import InputError

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
MOST_LISTED = 40

app = App(
    name="fareadj",
    help="Airline revenue management for any fare structure.",
    version=lambda: version("fareadj"),
    default_parameter=Parameter(negative=()),
)
for command in (example, calibrate, forecast, optimize, evaluate, sensitivity, simulate):
    app.command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and give its exit status."""
    # A scheduler's stop signal cleans up as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        run, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
        run(*bound.args, **bound.kwargs)
        sys.stdout.flush()
    except CycloptsError as error:
        warn(f"error: {' '.join(str(error).split())} See fareadj --help.")
        return BAD_INPUT
    except InputError as error:
        for problem in error.problems[:MOST_LISTED]:
            warn(f"error: {problem}")
        if len(error.problems) > MOST_LISTED:
            warn(f"error: and {len(error.problems) - MOST_LISTED:,} more.")
        return BAD_INPUT
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        sys.stdout = None
    except OSError as error:
        warn(f"error: {error.filename or 'a file'}: {error.strerror or error}. Check that it may be used.")
        return BAD_INPUT
    except MemoryError:
        warn("error: out of memory. Split the network, or use a larger machine.")
        return FAILED
    except KeyboardInterrupt:
        warn("Interrupted.")
        return INTERRUPTED
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
