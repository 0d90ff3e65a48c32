"""``--extend``: more training for a finished run, as a run of its own in ``WORK_DIR/extend_<n>/``."""

from __future__ import annotations

import itertools
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.hooks import Hook

from mmet.config_tree import find_parts, has_curriculum
from mmet.engine.checkpoints.best_scores import drop_average
from mmet.engine.checkpoints.files import POINTER, has_checkpoint, list_checkpoints, newest_whole
from mmet.engine.config.adapt.schedule import move_epoch_marks
from mmet.engine.config.budget import set_epochs, use_schedule
from mmet.engine.model_parts import unwrap
from mmet.errors import CheckpointError
from mmet.weights import find_weights
from mmet.weights.reading import entry_at, read_outline

from .record import RunRecord

#: An extension's peak LR, as a share of the run's. More would undo the run's last epochs before it adds to them.
LR_SHARE = 0.1
_STEPS, _WARM_UP = 200, 20
_OF_THE_CURRICULUM = ('share_of', 'ramp', 'min_size', 'max_lr', 'infobatch', 'dynamic_intervals', 'val_begin')


@dataclass(frozen=True)
class Extension:
    """Extension number ``number`` of the run in ``root``, which need not have begun."""

    root: Path
    number: int

    @classmethod
    def newest(cls, root: Path) -> Extension | None:
        """The last one that has begun."""
        every = (cls(root, number) for number in itertools.count(1))
        begun = list(itertools.takewhile(lambda extension: RunRecord.read(extension.folder).epochs, every))
        return begun[-1] if begun else None

    @property
    def folder(self) -> Path:
        """Its work directory."""
        return self.root / f'extend_{self.number}'

    def source(self) -> Path:
        """The last checkpoint of what it extends, which must be finished."""
        folder = self.root if self.number == 1 else Extension(self.root, self.number - 1).folder
        path = _last_checkpoint(folder)
        if path is None:
            raise CheckpointError(
                f'--extend needs a finished run, and {folder} holds no checkpoint of one. Check --work-dir, or train '
                'without --extend first.'
            )
        outline = read_outline(path)
        progress = entry_at(outline, 'meta', 'mmet', 'progress')
        if progress is None:
            length = entry_at(outline, 'message_hub', 'runtime_info', 'max_iters')
            progress = outline['meta']['iter'] / length if length else 0
        if progress < 1 and not RunRecord.read(folder).finished:
            raise CheckpointError(
                f'--extend needs a finished run, and the one in {folder} has stopped at {int(100 * progress)}% of its '
                'budget. Finish it first, with --resume in place of --extend.'
            )
        return path

    def apply(self, cfg: Config, epochs: float) -> Hook:
        """Make ``cfg``, the run's config, the extension's. Return the hook that gives it its first weights."""
        cfg.update(work_dir=str(self.folder), resume=has_checkpoint(self.folder), load_from=None)
        if has_curriculum(cfg):
            _stay_at_final_size(cfg)
        if not cfg.resume:  # Otherwise its own checkpoint has the weights and the batch, and the source may be gone.
            source = self.source()
            cfg.load_from = str(source)
            if has_curriculum(cfg) and (batch := entry_at(read_outline(source), 'meta', 'mmet', 'total_batch_size')):
                cfg.train_cfg['total_batch_size'] = batch
        elif has_curriculum(cfg):
            cfg.train_cfg.pop('total_batch_size', None)
        schedulers = [
            dict(type='LinearLR', start_factor=0.1, begin=0, end=_WARM_UP),
            dict(type='CosineAnnealingLR', eta_min_ratio=0.01, begin=_WARM_UP, end=_STEPS),
        ]
        use_schedule(cfg, schedulers, _STEPS)
        set_epochs(cfg, epochs)
        list(move_epoch_marks(cfg, 0))  # All that the run switched on at some epoch is on from the start.
        saver = cfg.default_hooks.get('checkpoint') or {}
        if saver.get('out_dir'):  # The hook appends the last part of the work directory.
            saver['out_dir'] = os.path.join(saver['out_dir'], self.root.absolute().name)
        randomness = cfg.get('randomness') or {}
        if randomness.get('seed') is not None:  # Or it would repeat the run's first passes.
            randomness['seed'] = (randomness['seed'] + self.number) % 2**32
        return _TrainedWeights()


class _TrainedWeights(Hook):
    """Has ``load_from`` load the trained weights, not their average, and refuses those of another model or task."""

    priority = 'HIGHEST'

    def after_load_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        if runner._resume:
            return
        path = runner._load_from
        state = find_weights(checkpoint, path, ema=False).state
        ours = {name: value for name, value in unwrap(runner.model).state_dict().items() if hasattr(value, 'shape')}
        unlike = [name for name in ours if name not in state or state[name].shape != ours[name].shape]
        unlike += [name for name in state if name not in ours]
        old = entry_at(checkpoint, 'meta', 'dataset_meta', 'classes')
        new = (getattr(runner.train_dataloader.dataset, 'metainfo', None) or {}).get('classes')
        other_classes = old and new is not None and list(old) != list(new)
        if unlike or other_classes:
            cause = 'the classes differ' if other_classes else f'the model differs in {unlike[0]}'
            raise CheckpointError(
                f"Cannot extend {path}: {cause}. Give the run's own config and data, or start a new run from it with "
                '--pretrained.'
            )
        drop_average(checkpoint)


def _stay_at_final_size(cfg: Config) -> None:
    for key in _OF_THE_CURRICULUM:
        cfg.train_cfg.pop(key, None)
    cfg.train_cfg['curriculum'] = 'baseline'
    cfg.pop('superseded', None)
    for replay in find_parts(cfg.train_dataloader, 'ReplayBufferDataset'):
        if isinstance(replay.get('n_buffer'), (list, tuple)):
            replay['n_buffer'] = replay['n_buffer'][-1]


def _last_checkpoint(folder: Path) -> Path | None:
    pointer = folder / POINTER
    paths = list_checkpoints(folder)
    if pointer.is_file():  # The hook may have its own names, or its own folder.
        named = Path(os.fsdecode(pointer.read_bytes()).strip())
        named = folder / named.name if paths or (folder / named.name).is_file() else named
        paths += [named] if named.is_file() and named not in paths else []
    return newest_whole(paths, pointer, warnings.warn)
