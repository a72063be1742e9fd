"""The layers of the source, read from its imports."""

import ast
import graphlib
import subprocess
import sys

import pytest

import indexsvc_client
from indexsvc.search.gpu_count import has_driver
from tests.oracles import NICKEL_SCAN
from tests.sources import MODULES

# Each may import only itself and those before it. Every module is in one.
LAYERS = [
    "indexsvc.errors",
    "indexsvc.arrays",
    "indexsvc.progress",
    "indexsvc.scratch",
    "indexsvc.files",
    "indexsvc.guard",
    "indexsvc.text",
    "indexsvc.compiled",
    "indexsvc.crystal",
    "indexsvc.forward",
    "indexsvc.forward.io",
    "indexsvc.forward.dynamical",
    "indexsvc.dictionary",
    "indexsvc.search",
    "indexsvc.wire",
    "indexsvc.server",
    "indexsvc_client.findings",
    "indexsvc_client.camera",
    "indexsvc_client.grid",
    "indexsvc_client.io.vendor_maps",
    "indexsvc_client.io.scans",
    "indexsvc_client.preprocess",
    "indexsvc_client.connection",
    "indexsvc_client.orientation",
    "indexsvc_client.classification",
    "indexsvc_client.geometry",
    "indexsvc_client.calibration",
    "indexsvc_client.matching",
    "indexsvc_client.result",
    "indexsvc_client.stages",
    "indexsvc_client.analysis",
    "indexsvc_client.run",
    "indexsvc_client.studies",
    "indexsvc_client.exports",
    "indexsvc_client.plot",
    "indexsvc_client.viewer",
    "indexsvc_client.outputs",
    "indexsvc_client.simulation",
    "indexsvc_client.compat",
    "indexsvc_cli.common",
    "indexsvc_cli",
]
# These only gather the names of their layers, or hold nothing but a docstring and the version.
FRONTS = {"indexsvc", "indexsvc.forward", "indexsvc_client", "indexsvc_client.io"}
NUMERICAL = ["grid", "preprocess", "orientation", "classification"]


def imports():
    """Each importing module, the module that it imports, and the name that it takes from there, if any."""
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name, None) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    yield (module, submodule, None) if submodule in MODULES else (module, node.module, alias.name)


def is_within(module, package):
    return f"{module}.".startswith(f"{package}.")


def layer(module):
    packages = [package for package in LAYERS if is_within(module, package)]
    return LAYERS.index(max(packages, key=len)) if packages else -1


def test_every_module_is_in_a_layer_and_every_layer_exists():
    assert [module for module in MODULES if layer(module) < 0 and module not in FRONTS] == []
    assert [package for package in LAYERS if package not in MODULES] == []


def test_imports_run_one_way():
    upward = [(module, name) for module, name, _ in imports() if module not in FRONTS and layer(name) > layer(module)]
    assert upward == []


def test_no_package_reaches_itself_through_its_front():
    inner = [module for module, name, _ in imports() if name in FRONTS - {"indexsvc"} and is_within(module, name)]
    assert inner == []


def test_no_modules_import_each_other():
    needs = {module: set() for module in MODULES}
    for module, name, _ in imports():
        needs[module].add(name)
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) >= len(MODULES)  # A cycle raises, and is named.


def test_the_command_line_stands_on_the_clients_public_names():
    taken = [
        (module, name, member)
        for module, name, member in imports()
        if is_within(module, "indexsvc_cli") and is_within(name, "indexsvc_client")
    ]
    assert len(taken) > 50
    assert [item for item in taken if item[1] != "indexsvc_client" or item[2] not in indexsvc_client.__all__] == []


def test_only_matching_knows_which_kind_of_dictionary_it_has():
    names = {"cap", "is_rings", "RingMatcher", "RingView", "RingDictionary", "PhaseSearcher"}
    # The record has a released field for it, and resampling is what a ring dictionary's matcher does with its cap.
    exempt = ("indexsvc_client.matching", "indexsvc_client.result.record", "indexsvc_client.preprocess.resampling")
    asking = {
        module
        for module, tree in MODULES.items()
        if module.startswith(("indexsvc_client", "indexsvc_cli")) and not any(is_within(module, one) for one in exempt)
        for node in ast.walk(tree)
        if {getattr(node, part, None) for part in ("id", "attr", "name")} & names
        or (isinstance(node, ast.Constant) and node.value == "cap")
    }
    assert asking == set()


def test_nothing_stands_on_the_released_wrappers():
    assert {module for module, name, _ in imports() if name == "indexsvc_client.compat"} == {"indexsvc_client"}
    wrappers = {name for _, source, name in imports() if source == "indexsvc_client.compat"}
    assert wrappers == {"Indexer", "index_scan", "follow_scan"}
    assert {module for module, _, name in imports() if name in wrappers} == {"indexsvc_client"}


def test_outputs_are_written_through_the_guard():
    unguarded = {module for module, name, member in imports() if (name, member) == ("indexsvc.files", "replacing")}
    # These two refuse a foreign path before their work begins.
    assert unguarded - {"indexsvc.dictionary.replacement", "indexsvc.forward.io.emsoft_writer"} == {"indexsvc.guard"}


def test_no_public_name_hides_a_package():
    assert [name for name in indexsvc_client.__all__ if f"indexsvc_client.{name}" in MODULES] == []


def test_numerical_packages_know_neither_grpc_nor_files_and_nothing_needs_gpl_code():
    for module, name, _ in imports():
        library = name.split(".")[0]
        if any(is_within(module, f"indexsvc_client.{package}") for package in NUMERICAL):
            assert library not in ("grpc", "h5py", "pathlib"), module
        assert library not in ("kikuchipy", "orix") or module.endswith("crystal_map"), module


def test_importing_the_client_leaves_the_slow_libraries_for_later():
    slow = {"faiss", "matplotlib", "sklearn", "scipy.stats", "scipy.optimize", "scipy.spatial", "distributed", "grpc"}
    script = f"import sys, indexsvc_client; print(sorted({slow} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.long
@pytest.mark.skipif(has_driver(), reason="FAISS is needed to try this machine's GPUs")
def test_a_default_run_on_the_cpu_needs_neither_faiss_nor_grpc(nickel_rings, tmp_path):
    arguments = ["index", str(NICKEL_SCAN), "--dictionary", str(nickel_rings.path), "--out", str(tmp_path / "r.h5")]
    script = (
        f"import sys; sys.modules.update(faiss=None, grpc=None); from indexsvc_cli.main import cli; cli({arguments})"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert (tmp_path / "r_ipf.png").exists()


@pytest.mark.long
def test_a_remote_client_never_imports_faiss(server, scan_file, tmp_path):
    source = ["--server", server.address, "--dictionary", "fine"]
    arguments = ["index", str(scan_file), *source, "--out", str(tmp_path / "r.h5")]
    script = f"import sys; sys.modules['faiss'] = None; from indexsvc_cli.main import cli; cli({arguments})"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert (tmp_path / "r_ipf.png").exists()
