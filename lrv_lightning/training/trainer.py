"""Lightning's Trainer, set up for one pass over a stream, without its chatter."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch.distributed
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy

from lrv_lightning.problems import Problem
from lrv_lightning.training.ranks import Team


def run_trainer(
    module: LightningModule,
    problem: Problem,
    team: Team,
    callbacks: list[Callback],
    board: TensorBoardLogger | None,
) -> None:
    """Fits `module` in one pass over the problem's stream, on this team of processes."""
    device = next(module.parameters()).device
    devices: Any = team.per_node
    if device.type == "cuda":
        first = device.index - team.local_rank
        devices = list(range(first, first + team.per_node))
    with _quiet():
        trainer = Trainer(
            accelerator=device.type,
            devices=devices,
            num_nodes=team.nodes,
            strategy=DDPStrategy() if team.size > 1 else "auto",
            plugins=[team.environment()],
            max_epochs=1,
            callbacks=callbacks,
            logger=board or False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            enable_autolog_hparams=False,
            use_distributed_sampler=False,
        )
        try:
            with team.explaining_a_lost_rank():
                trainer.fit(module, datamodule=problem)
        finally:
            if team.size > 1 and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning|copyreg")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
