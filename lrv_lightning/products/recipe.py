"""A problem's training defaults."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

_FEWEST_STEPS_UNDER_A_RULE, _STEPS_UNDER_A_RULE, _TESTS_UNDER_A_RULE = 100, 600, 384
_FEW_PARAMETERS, _STEPS_FOR_EACH_MORE = 8, 100
_MANY_NUMBERS = 1 << 16  # in the samples, beyond which steps are fewer in proportion
# On a GPU: factors of the batch, the targets' samples and the test, and the divisor of the steps.
_GPU_BATCH, _GPU_TARGETS, _GPU_TESTS, _GPU_SAVING = 4, 4, 4, 2
_GPU_BLOCK = 512  # contracts in one solve of Gauss-Newton, whose cost there is mostly its latency


@dataclass(frozen=True)
class Recipe:
    """A recipe has what a run uses where the user sets nothing. These defaults suit kinks."""

    proposal: str = "mc"
    options: Mapping[str, object] = field(default_factory=dict)  # of that proposal
    M: int = 1024
    steps: int | Callable[[int], int] = 2500  # or a function of M
    batch_size: int = 128
    edge_share: float = 0.25  # of each batch; the paper's problems have none, as in its tables
    optimizer: str = "gauss_newton"
    # Keys by optimizer, each a number or a function of M.
    tuning: Mapping[str, Mapping[str, float | Callable[[int], float]]] = field(default_factory=dict)
    use_formula: bool = True  # for targets, where there is one
    target_ratio: int = 8  # a simulated target has this many times M samples,
    least_target: int = 8192  # and at least this many
    finer_targets: bool = True  # for mlmc; else they share its finest level
    test_size: int = 1024  # of a simulated reference
    rule_steps: int = 2000  # of the exercise rule, if there is one

    def on_a_gpu(self) -> "Recipe":
        """Returns one with fewer and larger steps. There, launches cost more than sums."""
        own_steps, batch_size = self.steps, _GPU_BATCH * self.batch_size

        def steps(M: int) -> int:
            return (own_steps(M) if callable(own_steps) else own_steps) // _GPU_SAVING

        return replace(
            self,
            steps=steps,
            batch_size=batch_size,
            tuning={
                **self.tuning,
                "gauss_newton": {**self.tuning.get("gauss_newton", {}), "block": _GPU_BLOCK},
            },
            target_ratio=_GPU_TARGETS * self.target_ratio,
            least_target=_GPU_TARGETS * self.least_target,
            test_size=_GPU_TESTS * self.test_size,
        )

    def under_a_rule(self, numbers: int, parameters: int) -> "Recipe":
        """Returns a shorter one, since an exercise rule makes every path several times as dear.

        `numbers` is the size of the sample tensor, and `parameters` counts those that are free.
        """
        wanted = _STEPS_UNDER_A_RULE + _STEPS_FOR_EACH_MORE * max(parameters - _FEW_PARAMETERS, 0)
        most = max(int(wanted * min(_MANY_NUMBERS / numbers, 1)), _FEWEST_STEPS_UNDER_A_RULE)
        steps = self.steps if callable(self.steps) else min(self.steps, most)
        return replace(self, steps=steps, test_size=min(self.test_size, _TESTS_UNDER_A_RULE))


def gauss_newton(lr: float, damping: float, momentum: float, **others: Any) -> dict[str, Any]:
    """Returns the `tuning` of a recipe for that optimizer."""
    return {"gauss_newton": {"lr": lr, "damping": damping, "momentum": momentum, **others}}
