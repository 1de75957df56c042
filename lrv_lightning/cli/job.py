"""One Hydra job: from its config to a run in its folder."""

import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from lrv_lightning.cli.common import (
    PROGRAM,
    REFUSED,
    JobFailed,
    complain,
    refusal_of_the_system,
    start_logging,
)
from lrv_lightning.cli.plans import new_plan, resumed_plan, with_current_sheets
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.files import write_whole
from lrv_lightning.reports import evidence, text
from lrv_lightning.training import checkpoint, ranks
from lrv_lightning.training.checkpoint import claim, is_finished
from lrv_lightning.training.plan import Plan, first_checkpoint
from lrv_lightning.training.run import run
from lrv_lightning.training.signals import Interrupted, Signals

_OURS = "lrv_lightning."


def run_job(config: DictConfig) -> None:
    """Runs one job.

    A job of a sweep that fails leaves its reason in its folder, and lets the others run.
    """
    start_logging()  # a launcher may have put this job in a new process
    job = _Job(config)
    try:
        with Signals():
            job.run()
    except Interrupted as stop:
        job.say_how_to_resume()
        raise SystemExit(128 + stop.number) from None
    except Exception as error:
        refusal = error if isinstance(error, LrvError) else refusal_of_the_system(error)
        if refusal is None:
            raise
        job.record(refusal)
        complain(refusal)
        raise (JobFailed() if job.is_swept else SystemExit(REFUSED)) from None
    finally:
        with suppress(OSError):  # Hydra made the folder before anything was checked
            job.folder.rmdir()


class _Job:
    """A job is one run, alone or in a sweep, with the folder that Hydra gave it."""

    def __init__(self, config: DictConfig) -> None:
        self._config, self._hydra = config, HydraConfig.get()
        self.folder = Path(self._hydra.runtime.output_dir)
        self.is_swept = self._hydra.mode == RunMode.MULTIRUN
        self._overrides = [override.lstrip("+") for override in self._hydra.overrides.task]
        sources = self._hydra.runtime.config_sources
        self._flags = [f"--config-dir={x.path}" for x in sources if x.provider == "command-line"]
        team = ranks.torchrun_team()
        self._leads = team is None or team.rank == 0
        self._own: list[str] = []  # the overrides that name a user's classes
        self._is_claimed = False

    @property
    def _command(self) -> str:
        kept = [x for x in self._overrides if x.partition("=")[0] not in ("resume", "overwrite")]
        return f"{PROGRAM} {shlex.join([*kept, *self._flags])}".strip()

    def run(self) -> None:
        """Starts the run, continues it from its checkpoint, or finds that it has finished."""
        values: Any = OmegaConf.to_container(self._config, resolve=True)
        resume, overwrite = values.pop("resume"), values.pop("overwrite")
        if not isinstance(overwrite, bool):
            raise LrvError(f"overwrite={overwrite} is not allowed: use true or false.")
        if isinstance(resume, str) and Path(resume).resolve() != self.folder.resolve():
            raise LrvError("resume=RUN continues in RUN: drop -m and hydra.run.dir.")
        if isinstance(resume, str) or (resume and (self.folder / checkpoint.FILE_NAME).exists()):
            state = checkpoint.read(self.folder)
            trained, state.problem = state.problem, with_current_sheets(state, values)
            plan = resumed_plan(state, values, self._overrides, whole=resume is True)
            if state.problem != trained:  # its pricer serves until the new one is written
                (self.folder / evidence.METRICS).unlink(missing_ok=True)
                state.write(self.folder)
            if is_finished(self.folder):
                print("This run has finished already.", file=sys.stderr)
                return self._print_result()
            (self.folder / evidence.FAILURE).unlink(missing_ok=True)
        else:
            plan = new_plan(values)
            state = first_checkpoint(plan, self._command)
            if self._leads:
                claim(self.folder, state, overwrite)
                self._save_config()
        self._is_claimed = self._leads
        self._own = _own_classes(plan, values)
        if (terms := (plan.book or plan.problem).terms_in_words) and self._leads:
            print(terms, flush=True)
        run(plan, state, self.folder)
        return self._print_result()

    def _print_result(self) -> None:
        if self._leads:
            print(text.run_summary(metrics := evidence.read_metrics(self.folder)))
            print(f"Run folder: {self.folder}", end="\n\n" if self.is_swept else "\n", flush=True)
            if metrics.search and metrics.search.shortfall:
                print(f"error: {text.search_verdict(metrics.search)}", file=sys.stderr)
                raise JobFailed

    def _save_config(self) -> None:
        folder = self.folder / ".hydra"
        folder.mkdir(exist_ok=True)
        parts = {
            "config": self._config,
            "overrides": self._hydra.overrides.task,
            "hydra": self._hydra,
        }
        for name, part in parts.items():
            write_whole(folder / f"{name}.yaml", OmegaConf.to_yaml(part))

    def record(self, error: LrvError) -> None:
        """Writes down why the job failed, but never in the folder of another run."""
        is_free = not any(self.folder.glob("checkpoints")) and not is_finished(self.folder)
        if self._is_claimed or (self.is_swept and is_free):
            with suppress(LrvError):
                write_whole(self.folder / evidence.FAILURE, f"{self._command}\n{error}\n")

    def say_how_to_resume(self) -> None:
        if self._is_claimed:
            again = shlex.join([f"resume={self.folder}", *self._own])
            print(
                f"Stopped, with a checkpoint saved. Continue with:\n{PROGRAM} {again}",
                file=sys.stderr,
            )


def _own_classes(plan: Plan, values: dict[str, Any]) -> list[str]:
    """Returns the overrides that name a user's classes, which a resumed run needs again."""
    groups = []
    if not plan.problem.is_built_in:
        groups.append("problem")
    if not plan.estimator.is_built_in:
        groups.append("proposal")
    if not (values["model"] or {}).get("_target_", _OURS).startswith(_OURS):
        groups.append("model")
    return [f"{group}._target_={values[group]['_target_']}" for group in groups]
