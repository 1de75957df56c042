"""Makes .venv with this interpreter, unless it has it already. Old Pythons must parse this."""

import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
IDENTITY = "import sys; print(sys.base_prefix, sys.version_info[:2])"


def supported_minors(project: str) -> range:
    bounds = re.search(r'requires-python = ">=3\.(\d+),<3\.(\d+)"', project)
    return range(int(bounds[1]), int(bounds[2]))


def identity(python: object) -> bytes:
    try:
        return subprocess.check_output([str(python), "-c", IDENTITY])
    except (OSError, subprocess.CalledProcessError):
        return b""


def main(minor: int) -> None:
    minors = supported_minors((ROOT / "pyproject.toml").read_text())
    if minor not in minors:
        sys.exit(
            f"Python 3.{minor} is not supported: use 3.{minors[0]} to "
            f"3.{minors[-1]}, as in `make run PYTHON=python3.{minors[-1]}`."
        )
    folder = ROOT / ".venv"
    is_whole = (folder / "bin" / "pip").exists()
    if not is_whole or identity(folder / "bin" / "python") != identity(sys.executable):
        venv.create(folder, clear=True, symlinks=True, with_pip=True)


if __name__ == "__main__":
    main(sys.version_info.minor)
