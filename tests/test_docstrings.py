"""The docstrings of exported names are the reference manual, so each must tell a caller all that they need."""

import ast
import dataclasses
import doctest
import importlib
import inspect
import os
import re
import shutil

import pytest

from indexsvc_client import embed, index_scan
from tests.oracles import NICKEL_MASTER, NICKEL_SCAN
from tests.sources import MODULES, PACKAGES


def exported(package):
    module = importlib.import_module(package)
    return {name: getattr(module, name) for name in module.__all__}


def gaps_of_function(name, function, text, gives_value=True):
    signature = inspect.signature(function)
    for argument in signature.parameters:
        if argument not in ("self", "cls") and not is_described(argument, text):
            yield f"{name} does not describe {argument}"
    returns = gives_value and signature.return_annotation not in (None, "None", inspect.Signature.empty)
    if returns and not re.search(r"^(Returns|Yields):$", text, re.MULTILINE):
        yield f"{name} does not say what it returns"
    if raises_errors(function) and "Raises:" not in text:
        yield f"{name} does not say what it raises"


def raises_errors(function):
    has_source = inspect.unwrap(function).__code__.co_filename.endswith(".py")
    return has_source and re.search(r"raise \w+Error", inspect.getsource(function)) is not None


def is_described(argument, text):
    """Whether a line of an Args or Attributes section starts with this name."""
    return re.search(rf"^ +\**{argument}: \S", text, re.MULTILINE) is not None


def gaps_of_class(name, kind):
    text = inspect.cleandoc(kind.__doc__)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("indexsvc")]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for field in fields or getattr(kind, "_fields", ()):
        if not field.startswith("_") and not is_described(field, text):
            yield f"{name} does not describe {field}"
    if not fields and "__init__" in vars(kind):
        yield from gaps_of_function(name, kind.__init__, text)
    members = {member for base in ours for member in vars(base) if not member.startswith("_")}
    for member in sorted(members - set(fields)):
        value = getattr(kind, member, None)
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        if (is_method or inspect.isdatadescriptor(value) or inspect.ismethoddescriptor(value)) and not inspect.getdoc(
            value
        ):
            yield f"{name}.{member} has no docstring"
        elif is_method:
            # One line may say what a method with no arguments gives.
            takes_arguments = bool(set(inspect.signature(value).parameters) - {"self"})
            yield from gaps_of_function(f"{name}.{member}", value, inspect.getdoc(value), takes_arguments)


@pytest.mark.parametrize("package", PACKAGES)
def test_every_argument_field_result_and_error_is_described(package):
    gaps = []
    for name, value in exported(package).items():
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            continue
        if not value.__doc__:
            gaps.append(f"{name} has no docstring")
        elif inspect.isclass(value):
            gaps += gaps_of_class(name, value)
        else:
            gaps += gaps_of_function(name, value, inspect.getdoc(value))
    assert not gaps, "\n".join(gaps)


def test_no_docstring_leans_on_the_line_above_it():
    kinds = ast.Module, ast.ClassDef, ast.FunctionDef
    texts = {
        (module, ast.get_docstring(node) or "")
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, kinds)
    }
    assert [(module, text) for module, text in texts if re.match(r"(That|Those|Its|The same)\b", text)] == []


def modules_with_examples():
    return [name for name, tree in MODULES.items() if ">>> " in ast.unparse(tree)]


@pytest.fixture(scope="module")
def example_folder(nickel, tmp_path_factory):
    """The files that the examples name: kikuchipy's nickel scan and master pattern, a dictionary, and a result."""
    folder = tmp_path_factory.mktemp("examples")
    shutil.copyfile(NICKEL_SCAN, folder / "scan.h5")
    shutil.copyfile(NICKEL_MASTER, folder / "master.h5")
    shutil.copytree(nickel, folder / "nickel", copy_function=os.link)
    with embed(nickel) as searcher:
        index_scan(folder / "scan.h5", searcher, out=folder / "result.h5")
    yield folder
    shutil.rmtree(folder)


@pytest.mark.long
@pytest.mark.parametrize("module", modules_with_examples())
def test_the_examples_run(module, example_folder, monkeypatch):
    monkeypatch.chdir(example_folder)
    runner = doctest.DocTestRunner()
    examples = [
        test for test in doctest.DocTestFinder().find(importlib.import_module(module), globs={}) if test.examples
    ]
    assert examples
    assert [test.name for test in examples if runner.run(test).failed] == []


@pytest.mark.parametrize(
    "name",
    [
        "Job",
        "Run",
        "index_scan",
        "follow_scan",
        "Indexer",
        "embed",
        "connect",
        "open_scan",
        "calibrate",
        "compare_searches",
        "prepare_patterns",
        "mean_similarity",
        "neighborhood_similarity",
        "classify",
        "fit_vmf",
        "load_result",
        "export_result",
        "save_report",
        "plot_ipf",
    ],
)
def test_the_main_names_have_an_example(name):
    assert ">>> " in exported("indexsvc_client")[name].__doc__
