"""Installs the pinned PyTorch: on Linux without a GPU, the far smaller CPU build."""

import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path


def succeeds(*command: str, silent: bool = False) -> bool:
    return subprocess.run(command, capture_output=silent).returncode == 0


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    torch = next(x for x in project["dependencies"] if x.startswith("torch=="))
    install = (sys.executable, "-m", "pip", "install", "--quiet")
    has_gpu = shutil.which("nvidia-smi") and succeeds("nvidia-smi", silent=True)
    print(f"Installing {torch} and the other packages into .venv; this takes a minute or two.")
    if has_gpu or platform.system() != "Linux":
        installed = succeeds(*install, torch)
    else:
        # pip's own sources may carry the CPU build. If not, light-the-torch knows who does.
        installed = succeeds(*install, f"{torch}+cpu", silent=True) or (
            succeeds(*install, "light-the-torch")
            and succeeds(sys.executable, "-m", "light_the_torch", "install", "--cpuonly", torch)
        )
    if not installed:
        sys.exit(f"Could not install {torch}. Install it into .venv by hand, and run make again.")


if __name__ == "__main__":
    main()
