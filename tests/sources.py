"""The project's own source, parsed, for the tests that read it."""

import ast

from tests.oracles import ROOT

# The packages whose exported names are the interface
PACKAGES = [
    "indexsvc.crystal",
    "indexsvc.forward",
    "indexsvc.forward.dynamical",
    "indexsvc.dictionary",
    "indexsvc.search",
    "indexsvc.server",
    "indexsvc_client",
]


def _modules():
    for base in (ROOT, ROOT / "clients"):
        for path in sorted(base.glob("indexsvc*/**/*.py")):
            name = ".".join(path.relative_to(base).with_suffix("").parts).removesuffix(".__init__")
            yield name, ast.parse(path.read_text(encoding="utf-8"))


MODULES = dict(_modules())
