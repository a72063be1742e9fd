"""The public interface as lines of text: Python names and arguments, commands and flags, RPCs and fields."""

import dataclasses
import importlib
import inspect
from collections.abc import Iterable, Iterator
from typing import Any

import click

from indexsvc.wire.v1 import index_pb2
from indexsvc_cli.main import cli

_PACKAGES = "crystal", "forward", "forward.dynamical", "dictionary", "search", "server"


def _signature(name: str, function: Any) -> Iterator[str]:
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    yield f"{name}() needs {' '.join(p.name for p in named if p.default is p.empty) or '-'}"
    for place, parameter in enumerate(named):
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name}() takes {parameter.name} in place {place}"
        else:
            yield f"{name}() takes {parameter.name}"


def _python(name: str, value: Any) -> Iterator[str]:
    yield name
    if inspect.isfunction(value):
        yield from _signature(name, value)
    if not inspect.isclass(value):
        return
    ours = [base for base in value.__mro__ if base.__module__.startswith("indexsvc")]
    if any("__init__" in vars(base) for base in ours):
        yield from _signature(name, value.__init__)
    members = {member for base in ours for member in vars(base)}
    members |= {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
    for member in (member for member in members if not member.startswith("_")):
        yield f"{name}.{member}"
        if inspect.isroutine(method := getattr(value, member, None)) and callable(method):
            yield from _signature(f"{name}.{member}", method)


def _commands() -> Iterator[str]:
    context = click.Context(cli)
    for name in cli.list_commands(context):
        parameters = getattr(cli.get_command(context, name), "params", [])
        yield f"indexsvc {name} needs {' '.join(p.opts[0] for p in parameters if p.required) or '-'}"
        for parameter in parameters:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"indexsvc {name} {flag}"
                yield from (f"indexsvc {name} {flag} {choice}" for choice in getattr(parameter.type, "choices", ()))


def _protocol(scope: Any, messages: Any) -> Iterator[str]:
    for enum in scope.enum_types_by_name.values():
        yield from (f"{enum.full_name}.{value.name} = {value.number}" for value in enum.values)
    for message in messages:
        yield from (f"{field.full_name} = {field.number}, of type {field.type}" for field in message.fields)
        yield from _protocol(message, message.nested_types)


def interface() -> set[str]:
    """Every line of the present interface."""
    file = index_pb2.DESCRIPTOR
    lines = {*_commands(), *_protocol(file, file.message_types_by_name.values())}
    for service in file.services_by_name.values():
        lines |= {f"{rpc.full_name}({rpc.input_type.name}) returns {rpc.output_type.name}" for rpc in service.methods}
    for package in ("indexsvc_client", *(f"indexsvc.{name}" for name in _PACKAGES)):
        module = importlib.import_module(package)
        for name in module.__all__:
            lines.update(_python(f"{package}.{name}", getattr(module, name)))
    return lines


def broken(promised: Iterable[str]) -> list[str]:
    """The lines of an earlier interface that no longer hold. A call may come to need less, but never more."""
    lines = interface()
    needs = {name: set(rest.split()) for name, found, rest in (line.partition(" needs ") for line in lines) if found}

    def holds(line: str) -> bool:
        name, _, needed = line.partition(" needs ")
        return line in lines or (bool(needed) and name in needs and needs[name] <= {"-", *needed.split()})

    return [line for line in promised if not holds(line)]
