"""Where the package lists what it accepts, so that new options, columns, headings and keys get recorded.

The interface test imports the package's modules nowhere else. When one moves, change this file alone.
"""

from fareadj_jax.cli.main import app
from fareadj_jax.io.config.passengersim import keys
from fareadj_jax.io.parsing import headings, schema
from fareadj_jax.io.tables import history
from fareadj_jax.simulation.carriers import named
from fareadj_jax.simulation.carriers.settings import Settings

APP = app
INPUT_TABLES = (*schema.NETWORK_TABLES.values(), history.HISTORY)
OTHER_HEADINGS = {column: others.split() for column, others in headings.SPELLINGS.items()}
SETTINGS = Settings


def accepted(table, *read_apart):
    usual = (pair.partition("=")[0] for pair in table.usual.split())
    return {*table.ours, *table.idle.split(), *usual, *read_apart}


PASSENGERSIM_KEYS = {
    "section": accepted(keys.SECTIONS, "include"),
    "simulation_controls": accepted(
        keys.CONTROLS, "capacity_multiplier", "show_progress_bar", "write_raw_files"
    ),
    "choice_models": accepted(keys.CHOICE),
    "legs": accepted(keys.LEG),
    "demands": accepted(keys.DEMAND),
    "fares": accepted(keys.FARE),
    "rm_system": named.SYSTEMS,
}
