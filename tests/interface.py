"""The public interface as a set of facts. `python -m tests.interface` adds new ones to `interface.txt`."""

import dataclasses
import inspect
import typing
from pathlib import Path

import polars as pl

import fareadj_jax as fa
from fareadj_jax.cli.main import app
from fareadj_jax.io import history, schema

RECORD, FORMAT_1 = (Path(__file__).with_name(name) for name in ("interface.txt", "format_1"))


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
    for name in fa.__all__:
        yield f"fareadj_jax.{name}"
        if inspect.isfunction(function := inspect.unwrap(getattr(fa, name))):
            yield from signature_facts(name, function)
            returned = inspect.signature(function).return_annotation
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
    for command in (name for name in app if not name.startswith("-")):
        for argument in app[command].assemble_argument_collection():
            if argument.children:
                continue
            field, option = argument.field_info, f"fareadj {command} {argument.name}"
            yield f"{option}: {'required' if argument.required else f'default {field.default!r}'}"
            for hint in (argument.hint, *typing.get_args(argument.hint)):
                if typing.get_origin(hint) is typing.Literal:
                    yield from (f"{option} {choice}" for choice in typing.get_args(hint))


def input_facts():
    for table in (*schema.NETWORK_TABLES.values(), history.HISTORY):
        for column in table.columns:
            yield f"input {table.name}.{column.name}: {'required' if column.required else 'optional'}"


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


def facts(results):
    return {*library_facts(), *command_facts(), *input_facts(), *output_facts(results)}


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted(recorded() | facts(results()))) + "\n", encoding="utf-8")
