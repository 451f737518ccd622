"""The public interface as a set of facts. `python -m tests.interface` adds new ones to `interface.txt`."""

import dataclasses
import inspect
import json
import os
import tempfile
import typing
from pathlib import Path

import polars as pl
from pydantic import BaseModel

import fareadj_jax as fa
from tests.promises import internals
from tests.promises.flags import RUNS
from tests.promises.inputs import FORMAT_1
from tests.promises.shell import Shell

RECORD = Path(__file__).with_name("interface.txt")
JSON_TYPES = {dict: "object", list: "list", str: "text", bool: "boolean", int: "integer", float: "float"}


def signature_facts(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = (
            "by keyword"
            if parameter.kind == parameter.KEYWORD_ONLY
            else f"{parameter.kind.description} {place}"
        )
        default = "required" if parameter.default is parameter.empty else f"default {parameter.default!r}"
        yield f"{name}({parameter.name}): {where}, {default}"


def library_facts():
    yield f"fareadj_jax.__version__: {type(fa.__version__).__name__}"
    for name in fa.__all__:
        yield f"fareadj_jax.{name}"
        if inspect.isfunction(function := inspect.unwrap(getattr(fa, name))):
            yield from signature_facts(name, function)
            returned = inspect.signature(function).return_annotation
            if getattr(returned, "__name__", None) in fa.__all__:
                yield f"{name}() returns {returned.__name__}"
            if name != "read_network" and getattr(returned, "__module__", "").startswith("fareadj_jax"):
                yield from result_facts(f"{name}()", returned)


def result_facts(name, kind):
    yield from (f"{name}[{place}] is {field}" for place, field in enumerate(getattr(kind, "_fields", ())))
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    members = {field.name for field in fields} | set(dir(kind)) - set(dir(tuple)) - set(
        getattr(kind, "_fields", ())
    )
    for member in (member for member in members if not member.startswith("_")):
        yield f"{name}.{member}"
        if inspect.isfunction(method := getattr(kind, member, None)):
            yield from signature_facts(f"{name}.{member}", method)


def command_facts():
    for command in (name for name in internals.APP if not name.startswith("-")):
        for argument in internals.APP[command].assemble_argument_collection():
            if argument.children:
                continue
            field, option = argument.field_info, f"fareadj {command} {argument.name}"
            yield f"{option}: {'required' if argument.required else f'default {field.default!r}'}"
            for hint in (argument.hint, *typing.get_args(argument.hint)):
                if typing.get_origin(hint) is typing.Literal:
                    yield from (f"{option} {choice}" for choice in typing.get_args(hint))


def input_facts():
    for table in internals.INPUT_TABLES:
        for column in table.columns:
            yield f"input {table.name}.{column.name}: {'required' if column.required else 'optional'}"
    for column, others in internals.OTHER_HEADINGS.items():
        yield from (f"heading {column}: {other.replace('_', ' ').title()}" for other in others)
    for section, keys in internals.PASSENGERSIM_KEYS.items():
        yield from (f"passengersim {section}: {key}" for key in keys)


def setting_facts(place, hint):
    """A star stands for any name in a table of named things, or for any entry of a list."""
    if typing.get_origin(hint) is typing.Literal:
        yield from (f"setting {place} may be {choice}" for choice in typing.get_args(hint))
    elif inspect.isclass(hint) and issubclass(hint, BaseModel):
        for name, field in hint.model_fields.items():
            key, default = f"{place}.{field.alias or name}".lstrip("."), field.get_default()
            if field.is_required():
                yield f"setting {key}: required"
            elif default is None or isinstance(default, BaseModel):
                yield f"setting {key}: optional"
            else:
                yield f"setting {key}: default {json.dumps(default)}"
            yield from setting_facts(key, field.annotation)
    else:
        inner = f"{place}.*" if typing.get_origin(hint) in (list, dict) else place
        for part in typing.get_args(hint):
            yield from setting_facts(inner, part)


def results():
    """Every command on the stored scenario."""
    network = fa.read_network(FORMAT_1 / "scenario")
    return {
        "optimize": fa.optimize(network, all_frames=True),
        "davn": fa.optimize(network, method="davn"),
        "evaluate": fa.evaluate(network, runs=200),
        "sensitivity": fa.sensitivity(network, runs=200),
        "calibrate": fa.calibrate(FORMAT_1 / "history.csv"),
        "forecast": fa.forecast(FORMAT_1 / "history.csv", frat5=2),
        "standard": fa.forecast(FORMAT_1 / "history.csv"),
        "simulate": fa.simulate(FORMAT_1 / "simulation.toml"),
    }


def output_facts(results):
    for result in results.values():
        command = result.summary["command"]
        yield from (f"output {command} summary.{key}" for key in result.summary)
        for name, table in vars(result).items():
            if isinstance(table, pl.DataFrame):
                yield from (
                    f"output {command} {name}[{k}] is {column}" for k, column in enumerate(table.columns)
                )


def summary_facts(place, value):
    yield f"{place}: {'null' if value is None else JSON_TYPES[type(value)]}"
    if isinstance(value, dict):
        for key, member in value.items():
            yield from summary_facts(f"{place}.{key}", member)
    elif isinstance(value, list) and not place.endswith(".notices"):  # which may come and go
        for member in value:
            yield from summary_facts(f"{place}[]", member)


def column_type(dtype):
    """Without the width, which a release may raise."""
    return (
        "integer"
        if dtype.is_integer()
        else "float"
        if dtype.is_float()
        else dtype.base_type().__name__.lower()
    )


def written_facts(shell):
    for name, line in RUNS.items():
        run = shell.run(*line, "--format", "parquet")
        yield from (f"written {name} {file.name}" for file in run.files)
        yield from summary_facts(f"written {name} summary", run.summary)
        for title, table in run.tables.items():
            for place, (column, dtype) in enumerate(table.schema.items()):
                yield f"written {name} {title}[{place}] is {column}: {column_type(dtype)}"
    for title, table in shell.run("example", "--legs", 6, "--history").tables.items():
        yield from (f"written example {title}[{k}] is {column}" for k, column in enumerate(table.columns))


def named_facts():
    return {*library_facts(), *command_facts(), *input_facts(), *setting_facts("", internals.SETTINGS)}


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


def recorded_pairs(kind, separator):
    """The two sides of each recorded line of this kind that has the separator."""
    lines = (line.removeprefix(f"{kind} ") for line in sorted(recorded()) if line.startswith(f"{kind} "))
    return [tuple(line.split(separator, 1)) for line in lines if separator in line]


if __name__ == "__main__":
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(RECORD.parents[1] / "build" / "test-cache")
    with tempfile.TemporaryDirectory() as folder:
        now = {*named_facts(), *written_facts(Shell(Path(folder))), *output_facts(results())}
    RECORD.write_text("\n".join(sorted(recorded() | now)) + "\n", encoding="utf-8")
