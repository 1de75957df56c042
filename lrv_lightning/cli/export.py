"""The `export` command."""

import argparse

from lrv_lightning.cli.common import PROGRAM, add_own_classes, loading_libraries, own_classes
from lrv_lightning.core.progress import phase, phases_shown


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        f"{PROGRAM} export",
        description="Write a pricer as NAME.h and NAME.c, which need only libm.",
    )
    parser.add_argument("run", help="a run's folder, or its pricer.safetensors")
    parser.add_argument("-o", "--output", required=True, metavar="FOLDER", help="made if need be")
    parser.add_argument("--name", help="of the files and functions; by default the problem's")
    add_own_classes(parser)
    options = parser.parse_args(arguments)
    with loading_libraries():
        from lrv_lightning.pricing.pricer import load

    problem, proposal = own_classes(options)
    with phases_shown(), phase("Writing C"):
        paths = load(options.run, problem, proposal=proposal).export(options.output, options.name)
    for path in paths:
        print(path)
    return 0
