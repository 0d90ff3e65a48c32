"""Going on with the LR curve that a checkpoint was started on, where the config has another by now."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mmengine.optim.scheduler import CosineAnnealingParamScheduler, LinearParamScheduler

from mmet.errors import CheckpointError

from .stagewise import StagewiseCosineLR

# A checkpoint holds each scheduler's attributes and not its class. These attributes tell the classes apart.
_CLASSES = {
    'warmup_passes': StagewiseCosineLR,
    'T_max': CosineAnnealingParamScheduler,
    'end_factor': LinearParamScheduler,
}


def has_other_curve(schedulers: Sequence[Any], states: Sequence[dict]) -> bool:
    """Whether only one of the config's ``schedulers`` and the checkpoint's ``states`` has the stagewise curve."""
    configured = any(isinstance(scheduler, StagewiseCosineLR) for scheduler in schedulers)
    return configured != any('warmup_passes' in state for state in states)


def rebuild_schedulers(states: Sequence[dict], optimizer: Any) -> list[Any]:
    """The schedulers that ``states`` were saved from, on ``optimizer``, whose values they leave as they are."""
    schedulers = []
    for state in states:
        kind = next((kind for key, kind in _CLASSES.items() if key in state), None)
        if kind is None or state['param_name'] not in optimizer.param_groups[0]:
            raise CheckpointError(
                "Cannot resume, since the checkpoint's schedulers are not the config's. Set param_scheduler to what "
                'the run started with, which the config in its work directory shows.'
            )
        scheduler = object.__new__(kind)  # Building one would take its first step.
        scheduler.optimizer = optimizer
        scheduler.load_state_dict(state)
        scheduler.base_values = [group[f'initial_{state["param_name"]}'] for group in optimizer.param_groups]
        schedulers.append(scheduler)
    return schedulers
