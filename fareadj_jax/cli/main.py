"""The `fareadj` command. Each subcommand imports JAX inside its function, so that help is instant."""

import errno
import signal
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version

from cyclopts import App, CycloptsError, Parameter

from fareadj_jax.base.errors import InputError
from fareadj_jax.cli.calibrate import calibrate
from fareadj_jax.cli.compare import compare
from fareadj_jax.cli.evaluate import evaluate
from fareadj_jax.cli.example import example
from fareadj_jax.cli.explain import explain
from fareadj_jax.cli.forecast import forecast
from fareadj_jax.cli.memory import is_out_of_memory, memory_remedy
from fareadj_jax.cli.optimize import optimize
from fareadj_jax.cli.screen import warn
from fareadj_jax.cli.sensitivity import sensitivity
from fareadj_jax.cli.simulate import simulate
from fareadj_jax.cli.streams import OutputLost, fill_closed_descriptors, forgiving_stderr, forgiving_stdout
from fareadj_jax.cli.supervisor import FAILED, INTERRUPTED, can_supervise, is_supervised, supervised

BAD_INPUT = 2
MOST_LISTED = 40

app = App(
    name="fareadj",
    help="Airline revenue management for any fare structure.",
    version=lambda: version("fareadj"),
    default_parameter=Parameter(negative=()),
)
for command in (example, calibrate, forecast, optimize, explain, compare, evaluate, sensitivity, simulate):
    app.command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and give its exit status. The default is the command line of this process."""
    if arguments is not None:
        return _run(arguments)
    fill_closed_descriptors()
    return supervised(partial(_run, None)) if can_supervise() else _run(None)


def _run(arguments: Sequence[str] | None) -> int:
    previous = signal.getsignal(signal.SIGTERM)
    if not is_supervised():  # a scheduler's stop signal cleans up as Ctrl-C does
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    with forgiving_stderr():
        try:
            with forgiving_stdout():
                run, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
                run(*bound.args, **bound.kwargs)
        except BaseException as error:  # a panic in polars is no Exception
            if (status := _explain(error)) is None:
                raise
            return status
        finally:
            signal.signal(signal.SIGTERM, previous)
    return 0


def _explain(error: BaseException) -> int | None:
    """Say what went wrong and give the exit status, or None for an error that is not foreseen."""
    if isinstance(error, KeyboardInterrupt):
        warn("Interrupted.")
        return INTERRUPTED
    if isinstance(error, CycloptsError):
        warn(f"error: {' '.join(str(error).split())} See fareadj --help.")
        return BAD_INPUT
    if isinstance(error, OutputLost):
        return _explain_lost_output(error)
    if is_out_of_memory(error):
        warn(f"error: out of memory. {memory_remedy()}")
        return FAILED
    if isinstance(error, InputError):
        for problem in error.problems[:MOST_LISTED]:
            warn(f"error: {problem}")
        if len(error.problems) > MOST_LISTED:
            warn(f"error: and {len(error.problems) - MOST_LISTED:,} more.")
        return BAD_INPUT
    if isinstance(error, OSError):
        warn(f"error: {error.filename or 'a file'}: {error.strerror or error}. Check that it may be used.")
        return BAD_INPUT
    return None


def _explain_lost_output(error: OutputLost) -> int:
    if error.errno == errno.EPIPE:  # the reader has seen enough, as `head` does
        warn("note: Standard output was closed before the end. Any result files are complete.")
        return 0
    warn(
        f"error: standard output cannot be written ({error.strerror}). Any result files are complete. "
        "Send it elsewhere to see the summary."
    )
    return BAD_INPUT
