"""The training command: arguments to Hydra, and Hydra's errors to single lines."""

import os
import re
import sys
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from lrv_lightning.cli.common import INCOMPLETE, SUBCOMMANDS, JobFailed, loading_libraries
from lrv_lightning.core.errors import LrvError, first_line, nearest, unknown
from lrv_lightning.core.files import missing_folders, remove_empty
from lrv_lightning.core.settings import unknown_key

_PACKAGE = Path(__file__).parents[1]
# Inside the package once installed, beside it in a checkout.
CONFIGS = next(
    path for path in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if path.is_dir()
)
_PATH_KEYS = ("resume", "hydra.run.dir", "hydra.sweep.dir")


@dataclass
class _Folders:
    """A command writes in these, which Hydra tells only to a callback."""

    sweep: Path | None = None
    new: list[Path] = field(default_factory=list)  # Hydra makes them before anything is checked


_FOLDERS = ContextVar[_Folders]("folders")


class SweepFolder(Callback):
    """This callback tells the running command where its sweep or its run writes."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        _FOLDERS.get(_Folders()).new = missing_folders(Path(config.hydra.run.dir).absolute())

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folders = _FOLDERS.get(_Folders())
        folders.sweep = Path(config.hydra.sweep.dir)
        folders.new = missing_folders(folders.sweep.absolute())


def task(config: DictConfig) -> None:
    """Runs one job. PyTorch loads only here, once Hydra has no objection."""
    with loading_libraries(OmegaConf.select(config, "trainer.progress") is not False):
        from lrv_lightning.cli.job import run_job

    run_job(config)


def main(arguments: list[str]) -> int:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra's errors reach the handlers below
    sys.argv[1:], status = _for_hydra(arguments), 0
    _FOLDERS.set(folders := _Folders())
    try:
        hydra.main(str(CONFIGS), "config", version_base="1.3")(task)()
    except JobFailed:
        status = INCOMPLETE
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise _explain(error) from error
    finally:
        remove_empty(folders.new)
    if folders.sweep is not None:
        from lrv_lightning.cli.report import report

        report(folders.sweep)
    return status


def _for_hydra(arguments: list[str]) -> list[str]:
    """Returns the overrides first, as Hydra wants them side by side, and then its flags."""
    first = arguments[0] if arguments else "-"
    if first[:1] not in "-~" and "=" not in first:
        if nearest(first, SUBCOMMANDS):
            raise unknown("command", first, SUBCOMMANDS)
        raise LrvError(f"cannot read {first!r}: write KEY=VALUE without spaces, or see --help.")
    overrides, flags = [], []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals or key.startswith("-"):
            flags.append(argument)
            continue
        if key == "resume" and value.lower() not in ("true", "false", "null"):
            overrides.append(f"hydra.run.dir={_quoted(_existing_run(value))}")
        if key in _PATH_KEYS and value.lower() not in ("true", "false", "null"):
            value = _quoted(value)
        if key == "device":
            for gpu in re.findall(r"cuda:\d+", value):
                ConfigStore.instance().store(gpu, {"device": gpu}, "device", "_global_")
        # These keys depend on the class that is chosen, which checks them with a better message.
        is_open = key.startswith(("problem.", "model.", "proposal."))
        overrides.append(f"++{key}={value}" if is_open else f"{key}={value}")
    return overrides + flags


def _quoted(path: str) -> str:
    """Hydra's grammar rejects `=`, brackets and more in a bare value."""
    if path[:1] in ("'", '"'):
        return path
    return QuotedString(os.path.expanduser(path), Quote.single).with_quotes()


def _existing_run(value: str) -> str:
    folder = Path(value.strip("'\"")).expanduser()
    if not (folder / "checkpoints").is_dir():
        raise LrvError(f"resume={folder} is no run: give a run's folder, which has checkpoints/.")
    return value


def _explain(error: Exception) -> LrvError:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, name = error.missing_cfg_file.rpartition("/")
        problem = unknown(group, name, error.options)
        extra = " The joblib and submitit ones come with the extra `launchers`."
        return LrvError(f"{problem}{extra if group == 'hydra/launcher' else ''}")
    if isinstance(error, OverrideParseException):
        return LrvError(
            f"cannot read {error.override.lstrip('+')}: write KEY=VALUE with a number, a name "
            "or a [list], as in M=4096. Put other text in quotes, as KEY=\"'text'\"."
        )
    if match := re.match(r"Could not override '([^']+)'", str(error)):
        return unknown_key(match[1])
    if match := re.match(r"Ambiguous value for argument '\+*(.+)'", str(error)):
        return LrvError(f"{match[1]} has several values: add -m to sweep, or write a [list].")
    return LrvError(f"bad configuration: {first_line(error).rstrip('.')}. See --help.")
