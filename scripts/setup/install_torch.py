"""Installs PyTorch: on Linux without a GPU, the far smaller CPU build."""

import platform
import shutil
import subprocess
import sys

# It is the release of the published figures. `pyproject.toml` admits others too.
TORCH = "torch==2.13.0"


def succeeds(*command: str, silent: bool = False) -> bool:
    return subprocess.run(command, capture_output=silent).returncode == 0


def main() -> None:
    install = (sys.executable, "-m", "pip", "install", "--quiet")
    has_gpu = shutil.which("nvidia-smi") and succeeds("nvidia-smi", silent=True)
    print(f"Installing {TORCH} and the other packages into .venv; this takes a minute or two.")
    if has_gpu or platform.system() != "Linux":
        installed = succeeds(*install, TORCH)
    else:
        # pip's own sources may carry the CPU build. If not, light-the-torch knows who does.
        installed = succeeds(*install, f"{TORCH}+cpu", silent=True) or (
            succeeds(*install, "light-the-torch")
            and succeeds(sys.executable, "-m", "light_the_torch", "install", "--cpuonly", TORCH)
        )
    if not installed:
        sys.exit(f"Could not install {TORCH}. Install it into .venv by hand, and run make again.")


if __name__ == "__main__":
    main()
