"""Generate indexsvc/wire/v1 from proto/. After changing the generator's version, raise the floors in pyproject.toml."""

import sys
from pathlib import Path

from grpc_tools import protoc

ROOT = Path(__file__).resolve().parents[1]


def generate(out: Path = ROOT) -> None:
    """Write the stubs under `out`/indexsvc/wire/v1."""
    arguments = [
        f"-Iindexsvc/wire/v1={ROOT / 'proto/indexsvc/v1'}",
        *(f"--{kind}_out={out}" for kind in ("python", "pyi", "grpc_python")),
        "indexsvc/wire/v1/index.proto",
    ]
    if protoc.main(["protoc", *arguments]):
        sys.exit("protoc failed")


if __name__ == "__main__":
    generate()
