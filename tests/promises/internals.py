"""Where the package lists what it accepts, so that new options, columns, headings and keys get recorded.

The interface test imports the package's modules nowhere else. When one moves, change this file alone.
"""

from fareadj_jax.cli.main import app
from fareadj_jax.io.config import passengersim
from fareadj_jax.io.parsing import headings, schema
from fareadj_jax.io.tables import history
from fareadj_jax.simulation.carriers.settings import Settings

APP = app
INPUT_TABLES = (*schema.NETWORK_TABLES.values(), history.HISTORY)
OTHER_HEADINGS = {column: others.split() for column, others in headings.SPELLINGS.items()}
SETTINGS = Settings
PASSENGERSIM_KEYS = {
    "section": (*passengersim.READ, *passengersim.READ_TOO, *passengersim.HARMLESS),
    "simulation_controls": (*passengersim.CONTROLS, *passengersim.AS_MODELLED),
    "choice_models": passengersim.CHOICE,
    "legs": passengersim.LEG,
    "demands": passengersim.DEMAND,
    "fares": passengersim.FARE,
    "rm_system": passengersim.SYSTEMS,
}
