"""Training from Python."""

import logging
import os
import signal
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from lrv_lightning.errors import AccuracyWarning, LrvError, choose
from lrv_lightning.estimators import Estimator
from lrv_lightning.pricing.pricer import Pricer
from lrv_lightning.problems import PROBLEMS, Problem, make_problem
from lrv_lightning.reports import text
from lrv_lightning.settings import Settings
from lrv_lightning.training import ranks
from lrv_lightning.training.folder import claim
from lrv_lightning.training.plan import first_checkpoint, make_plan
from lrv_lightning.training.run import run
from lrv_lightning.training.signals import Interrupted

log = logging.getLogger(__name__)


def fit(
    problem: Problem | type[Problem] | str,
    M: int | None = None,
    *,
    proposal: str | Mapping[str, Any] | type[Estimator] = "auto",
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Pricer:
    """Trains a problem, and returns its pricer with measured errors.

    Args:
        problem: A problem, its class, or the name of a built-in one.
        M: The number of learned points. By default the problem's recipe gives it.
        proposal: A name such as `"cloud"`, a mapping of its keys, or an `Estimator` class.
        folder: Where to write what the command line would. Without one it writes nothing.
        overwrite: Whether to replace a run that is in that folder.
        **settings: The command line's keys. A group takes a name, or a mapping of its keys, as in
            `optimizer={"name": "adam", "lr": 0.005}`.

    >>> brief = {"steps": 100, "test_size": 256, "trainer": {"progress": False}}
    >>> pricer = fit("european_call", M=64, measure_greeks=False, **brief)
    >>> pricer.metrics.errors.l2 < 0.01
    True
    """
    if ranks.torchrun_team():
        raise LrvError("under torchrun, use the command line; fit takes trainer={'devices': 2}.")
    if isinstance(problem, str):
        problem = choose("problem", problem, PROBLEMS)
    if not isinstance(problem, Problem):
        problem = make_problem(problem, {})
    own = proposal if isinstance(proposal, type) and issubclass(proposal, Estimator) else None
    given = {"M": M, "proposal": "auto" if own else proposal, **settings}
    plan = make_plan(problem, Settings.check(given), own)
    arguments = [
        f"{key}={value!r}" for key, value in given.items() if str(value) not in ("None", "auto")
    ]
    arguments += [f"proposal={own.__name__}"] if own else []
    state = first_checkpoint(plan, f"lrv_lightning.fit({', '.join([_spelt(problem), *arguments])})")
    path = None if folder is None else Path(folder)
    if path is not None:
        claim(path, state, overwrite)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            pricer = run(plan, state, path)
    except Interrupted as stop:
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(128 + stop.number) from None
    assert pricer is not None
    if text.is_disappointing(pricer.metrics):
        warnings.warn(text.verdict(pricer.metrics), AccuracyWarning, stacklevel=2)
    if pricer.metrics.has_large_gap:
        warnings.warn(" ".join(pricer.metrics.gap_notes), AccuracyWarning, stacklevel=2)
    if pricer.metrics.roughness:
        log.warning("%s", pricer.metrics.roughness)
    return pricer


def _spelt(problem: Problem) -> str:
    """Returns the problem as Python."""
    changes = {
        n: ends for n, ends in problem.domain.ranges.items() if ends != tuple(problem.box[n])
    }
    arguments = problem.settings | ({"domain": changes} if changes else {})
    return f"{type(problem).__name__}({', '.join(f'{k}={v!r}' for k, v in arguments.items())})"
