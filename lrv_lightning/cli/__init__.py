"""The command line. Results go to standard output, progress and errors to standard error."""

import os
import signal
import sys
from importlib import import_module

from lrv_lightning.cli.common import (
    REFUSED,
    SUBCOMMANDS,
    complain,
    plain_warnings,
    refusal_of_the_system,
    start_logging,
)
from lrv_lightning.core.errors import LrvError


def main(arguments: list[str] | None = None) -> int:
    """Runs a command, and returns its exit status. Bad input gives one line, and no traceback."""
    arguments = sys.argv[1:] if arguments is None else arguments
    name = arguments[0] if arguments and arguments[0] in SUBCOMMANDS else "train"
    start_logging()
    try:
        command = import_module(f"{__name__}.{name}")
        with plain_warnings():
            status: int = command.main(arguments if name == "train" else arguments[1:])
        sys.stdout.flush()
    except LrvError as error:
        complain(error)
        return REFUSED
    except SystemExit as stop:  # the way out of a job that Hydra adds no words to
        return stop.code if isinstance(stop.code, int) else 0
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if not (refusal := refusal_of_the_system(error)):
            raise
        complain(refusal)
        return REFUSED
    return status
