import ast
import subprocess
import sys

from tests.oracles import ROOT

LAYERS = [
    "indexsvc.compiled", "indexsvc.crystal", "indexsvc.forward", "indexsvc.dictionary", "indexsvc.search",
    "indexsvc.wire", "indexsvc.server", "indexsvc_client.analysis", "indexsvc_client", "indexsvc_cli",
]  # fmt: skip


def imports():
    for base in (ROOT, ROOT / "clients"):
        for path in base.glob("indexsvc*/**/*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    for name in (
                        [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                    ):
                        yield ".".join(path.relative_to(base).with_suffix("").parts), name


def layer(module):
    return next((number for number, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")), -1)


def test_imports_run_one_way():
    assert [(module, name) for module, name in imports() if layer(name) > layer(module)] == []


def test_analysis_knows_neither_grpc_nor_files_and_nothing_needs_gpl_code():
    for module, name in imports():
        assert not (module.startswith("indexsvc_client.analysis") and name.split(".")[0] in ("grpc", "h5py", "pathlib"))
        assert name.split(".")[0] not in ("kikuchipy", "orix") or module.endswith("interop")


def test_a_remote_client_never_imports_faiss(server, scan_file, tmp_path):
    arguments = [
        "index",
        str(scan_file),
        "--server",
        server.address,
        "--dictionary",
        "fine",
        "--out",
        str(tmp_path / "r.h5"),
    ]
    script = f"import sys; sys.modules['faiss'] = None; from indexsvc_cli.main import cli; cli({arguments})"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert (tmp_path / "r_ipf.png").exists()
