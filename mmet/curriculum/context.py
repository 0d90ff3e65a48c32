"""The stage of the sample, or the batch, that is being worked on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class SampleStage:
    """What the plan says about one sample. The sampler sends it along with the sample's index.

    Attributes:
        size: The side B of the model's input.
        final_size: The side of the input at the end of the run.
        progress: The share of the budget spent before this step, in [0, 1).
        strength: The factor on RandAugment's magnitude: ``progress``, or 1 without the ramp.
    """

    size: int
    final_size: int
    progress: float = 1.0
    strength: float = 1.0


_CURRENT: ContextVar[SampleStage | None] = ContextVar('mmet_stage', default=None)


def current_stage() -> SampleStage | None:
    """Return the stage of the sample being loaded or the batch being trained; None outside a curriculum."""
    return _CURRENT.get()


@contextmanager
def use_stage(stage: SampleStage | None) -> Iterator[None]:
    """Make ``stage`` the current one, for the transforms and the data preprocessor called inside."""
    token = _CURRENT.set(stage)
    try:
        yield
    finally:
        _CURRENT.reset(token)
