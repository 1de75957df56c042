"""The typed settings of a run, shared by the command line and `fit`. None means "the default"."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from lrv_lightning.core.errors import LrvError, unknown


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


Whole = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1)]
Positive = Annotated[float, BeforeValidator(_not_a_flag), Field(gt=0)]
Fraction = Annotated[float, BeforeValidator(_not_a_flag), Field(ge=0, lt=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Choice(Section):
    """A choice is a named option with its keys. The bare name stands for its defaults."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        return {"name": value} if isinstance(value, str) else value


class ProposalChoice(Choice):
    """Further keys are the estimator's own settings."""

    model_config = ConfigDict(extra="allow")
    name: str = "auto"


class Reference(Choice):
    name: Literal["auto", "qmc", "mc", "exact"] = "auto"
    samples: Count | None = None
    antithetic: bool | None = None
    level: Whole | None = None
    shared: bool = True


class Init(Choice):
    name: Literal["sobol", "random"] = "sobol"


class Optimizer(Choice):
    name: str = "auto"
    lr: Positive | None = None
    damping: Positive | None = None
    momentum: Fraction | None = None
    eps: Positive | None = None
    block: Count | None = None


class Schedule(Choice):
    name: Literal["quadratic", "cosine", "constant", "piecewise"] = "quadratic"
    warmup: Whole | None = None
    milestones: tuple[Fraction, ...] = (0.5, 0.75)
    factor: Positive = 0.1


class Trainer(Section):
    devices: Annotated[Count, Field(le=64)] = 1
    checkpoint_seconds: Positive = 15
    progress: bool = True


class NetworkSettings(Section):
    layers: Annotated[Count, Field(le=16)] = 3
    width: Annotated[Count, Field(le=4096)] = 128
    lr: Positive = 0.01
    steps: Count | None = None


Baseline = Literal["mc", "sobol", "antithetic_mc", "plain_sobol", "antithetic_sobol", "network"]


class Settings(Section):
    """The settings are everything about a run but its problem.

    `configs/config.yaml` says what each key means.
    """

    proposal: ProposalChoice = ProposalChoice()
    reference: Reference = Reference()
    init: Init = Init()
    optimizer: Optimizer = Optimizer()
    schedule: Schedule = Schedule()
    M: Count | None = None
    tolerance: Positive | None = None
    max_M: Count | None = None
    max_seconds: Positive | None = None
    steps: Count | None = None
    rule_steps: Count | None = None
    batch_size: Count | None = None
    edge_share: Fraction | None = None
    seed: Whole = 0
    device: str = "auto"
    backend: Literal["auto", "fused", "torch"] = "auto"
    dtype: Literal["float32", "float64"] | None = None
    test_size: Count | None = None
    measure_greeks: bool = True
    baselines: tuple[Baseline, ...] = ("mc", "sobol")
    network: NetworkSettings = NetworkSettings()
    trainer: Trainer = Trainer()

    @classmethod
    def check(cls, values: Mapping[str, Any]) -> Self:
        """Returns the settings, or raises one line on the first that is wrong."""
        try:
            return cls.model_validate(values)
        except ValidationError as failure:
            error = failure.errors()[0]
        path = [part for part in error["loc"] if isinstance(part, str)]
        key, value = ".".join(path).removesuffix(".name"), error["input"]
        if error["type"] == "extra_forbidden":
            raise unknown_key(".".join(path))
        if error["type"] == "literal_error":
            raise unknown(key, value, error["ctx"]["expected"].split("'")[1::2])
        remedies = {
            "int_parsing": "write a whole number in digits, such as 4096",
            "model_type": f"choose an option by name, or set its keys as {key}.KEY=VALUE",
            "tuple_type": f"write a list, as {key}=[{value}]",
        }
        message = error["msg"].removeprefix("Value error, ").replace("Input", "input", 1)
        remedy = remedies.get(error["type"], message.replace("input", "it", 1))
        raise LrvError(f"{key}={value} is not allowed: {remedy}.")


def keys(section: type[BaseModel] = Settings, prefix: str = "") -> Iterator[str]:
    """Returns every key, with dots between its parts."""
    for name, field in section.model_fields.items():
        yield prefix + name
        if isinstance(field.default, Section) and not get_args(field.annotation):
            yield from keys(type(field.default), f"{prefix}{name}.")


def unknown_key(key: str) -> LrvError:
    """Lists the keys of the same group, or else the top ones."""
    known = ["problem", "model", "experiment", "resume", "overwrite", *keys()]
    group = key.rpartition(".")[0]
    siblings = [other for other in known if other.rpartition(".")[0] == group]
    return unknown("key", key, siblings or known)
