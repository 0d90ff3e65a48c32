"""Making sure that a resumed run is the run that was saved."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

from mmengine.runner import Runner

from mmet.curriculum import Plan
from mmet.engine.val_set import val_set_of
from mmet.errors import CheckpointError
from mmet.weights.reading import entry_at


def describe_run(plan: Plan, **settings: Any) -> dict[str, Any]:
    """What a checkpoint records of ``plan``, as plain data, under the names that a user would change."""
    curriculum = plan.curriculum
    magnitudes = [stage.magnitude for stage in curriculum.stages]
    return {
        'max_epochs': plan.budget,
        'dataset size': plan.dataset_size,
        'curriculum': [[round(stage.share, 9), stage.size] for stage in curriculum.stages],
        'final_size': curriculum.final_size,
        'share_of': curriculum.share_of,
        'ramp': curriculum.ramp,
        'total_batch_size': [stage.total_batch_size for stage in plan.stages],
        'LR scale of each stage (max_lr)': [round(stage.lr_scale, 9) for stage in plan.stages],
        'magnitude of each stage': magnitudes if any(level is not None for level in magnitudes) else None,
        'height and width': curriculum.final_shape,
        **settings,
        'steps of each stage': [stage.steps for stage in plan.stages],
    }


def check_same_run(saved: dict[str, Any], current: dict[str, Any]) -> None:
    """Refuse to go on from ``saved`` unless ``current`` describes the same run, and say what differs."""
    changes = [
        f'{name} was {saved.get(name)} and is now {now}' for name, now in current.items() if saved.get(name) != now
    ]
    if not changes:
        return
    advice = 'Restore the old values, or start a new run from these weights with load_from and another work directory.'
    if current.get('max_epochs', 0) > saved.get('max_epochs', 0):
        advice = f'To train for longer, finish the run on its old budget, then pass --extend EPOCHS. {advice}'
    raise CheckpointError(f'Cannot resume, since the run has changed: {"; ".join(changes)}. {advice}')


def check_same_data(runner: Runner, checkpoint: dict[str, Any]) -> None:
    """Refuse to go on from a checkpoint whose labels mean other classes, and warn of another validation set."""
    scored_on, now = entry_at(checkpoint, 'meta', 'mmet', 'card', 'val_set'), val_set_of(runner)
    if scored_on and now and scored_on != now and runner.rank == 0:
        runner.logger.warning(
            'The validation set has changed since the checkpoint was saved. Scores on different images are not '
            'compared, so the best checkpoint is chosen among those from here on.'
        )
    old = entry_at(checkpoint, 'meta', 'dataset_meta', 'classes')
    new = (getattr(runner.train_dataloader.dataset, 'metainfo', None) or {}).get('classes')
    if not old or new is None or list(old) == list(new):
        return
    label, was, name = next((at, *pair) for at, pair in enumerate(zip_longest(old, new)) if pair[0] != pair[1])
    raise CheckpointError(
        f'Cannot go on from {runner._load_from}, since the classes differ: label {label} was {was!r} and is now '
        f"{name!r}. Give the run's own data, or start a new run from its weights with --pretrained."
    )
