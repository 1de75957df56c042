"""Speed beside the alternatives, as Markdown. Run it on an idle machine."""

import argparse
import os
import platform
from importlib import import_module, metadata

import torch

from lrv_lightning.compiler.backends.llvm.processor import host
from scripts.bench import shared
from scripts.bench.shared import FOLDER

PARTS = ["book", "notes", "models", "long_paths", "exercise", "published", "errors", "clouds"]
PARTS += ["pieces", "machines", "exported", "everyday", "scaling", "latency", "equal_error"]
PARTS += ["kernels", "gpu"]

parser = argparse.ArgumentParser("python -m scripts.bench", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; all by default")
parser.add_argument("--resume", action="store_true", help="keep the runs of an earlier call")
options = parser.parse_args()
chosen, shared.keeps_runs = options.parts or PARTS, options.resume
if not set(chosen) <= set(PARTS):
    parser.error(f"choose from {', '.join(PARTS)}")

# torch.compile's cache can serve code for another vector width, which gives wrong numbers.
os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(FOLDER.resolve() / "compiled" / host().name)
os.environ["LRV_LIGHTNING_CACHE"] = "off"  # so that every time counts its compiling

versions = ", ".join(f"{x} {metadata.version(x)}" for x in ("torch", "llvmlite"))
print(
    f"Processor {host().name}, {8 * host().vector_bytes}-bit vectors, {torch.get_num_threads()} "
    f"threads. Python {platform.python_version()}, {versions}.\n"
)
for name in chosen:
    report = import_module(f"scripts.bench.{name}").report()  # only some parts need QuantLib
    print(f"## {name.replace('_', ' ').capitalize()}\n\n{report}", flush=True)
