"""`mmet.train`, which is all that ``mmet train`` does."""

from __future__ import annotations

import copy
import os
import time
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.dist import barrier, broadcast_object_list
from mmengine.hooks import Hook

from mmet.bench.rehearsal import rehearse
from mmet.config_tree import has_curriculum
from mmet.cores_and_ranks import rank_and_world_size
from mmet.engine.checkpoints.files import has_checkpoint
from mmet.engine.checks import explaining_mistakes
from mmet.engine.config.batch_size import set_batch_size
from mmet.engine.config.budget import set_epochs
from mmet.engine.config.flags import Flags
from mmet.engine.config.lr import configured_lr, set_lr
from mmet.engine.config.pretrained import use_pretrained
from mmet.engine.launch.isolation import isolated_run
from mmet.engine.launch.runner import build_runner
from mmet.errors import CheckpointError, SetupError
from mmet.terminal.view import TrainingView

from .extension import LR_SHARE, Extension
from .launching import PROVISIONAL_EPOCHS, read_run_config
from .outcome import OutcomeHook, TrainResult, closing_lines
from .record import RecordHook, RunRecord

# --hours measures for this share of its time, within these bounds in seconds.
_MEASURING, _SHORTEST, _LONGEST = 0.06, 6.0, 60.0


def train(config: str | os.PathLike, **flags: Any) -> TrainResult:
    """Train as ``mmet train`` does, and return the metrics and the best checkpoint.

    Args:
        config: A config file, a shipped config's path under ``configs/``, or ``'mmpretrain::...'``.

    Keyword Args:
        data_root: A folder of images, or a pack.
        val_split: The share of each class to validate on, if the data has no validation set.
        epochs: The budget. The LR schedule is stretched over it.
        hours: The budget on the clock, in place of ``epochs``.
        batch_size: The images that one device takes at a time, or ``'auto'`` for the most that fit.
        lr: The peak LR.
        seed: The seed of all that is random.
        pretrained: A checkpoint or a work directory, whose backbone to start from.
        extend: More epochs for the finished run in the work directory.
        resume: True to go on from the work directory's newest checkpoint, or a checkpoint.
        work_dir: Default: ``work_dirs/<config folder>/<config name>``.
        curriculum: ``'et++'``, ``'et'`` or ``'baseline'``, for a stock config.
        fast: Whether to crop straight to each stage's size.
        cfg_options: Entries of the config to change, as in ``{'train_cfg.val_interval': 2}``.
        verbose: Whether to print the whole log.
        amp, no_validate, auto_scale_lr, no_persistent_workers, no_pin_memory, launcher: As in MMPretrain.

    Raises:
        MmetError: If the flags, the config, the data or a checkpoint cannot work, or the run diverges.
    """
    known = [field.name for field in fields(Flags)][1:]
    if unknown := [name for name in flags if name not in known]:
        raise SetupError(f'mmet.train has no keyword {unknown[0]}. It takes {", ".join(known)}.')
    return run_training(Flags(config, **flags))


def run_training(flags: Flags, spent: float = 0.0) -> TrainResult:
    """`train`, after ``spent`` seconds that count towards ``--hours``."""
    started = time.monotonic() - spent
    view = TrainingView(flags.verbose, main=rank_and_world_size(flags.launcher)[0] == 0)
    with isolated_run(), view.showing():
        cfg = read_run_config(flags)
        root = Path(cfg.work_dir)
        setup = _Setup(cfg, flags, view, started)
        with explaining_mistakes(cfg):
            setup.shape_run()
        runner, outcome = build_runner(cfg), OutcomeHook()
        for hook in (*setup.hooks, outcome, view):
            runner.register_hook(hook)
        runner.train()
        barrier()  # The first rank may still be writing the best checkpoint.
        result = outcome.result(runner, root)
        view.say('\n'.join(['', *closing_lines(result, runner, root)]))
        del runner
    return result


@dataclass
class _Setup:
    """Settles which run the flags mean: a new one, one that goes on, or an extension. It changes ``cfg`` to that."""

    cfg: Config
    flags: Flags
    view: TrainingView
    started: float
    hooks: list[Hook] = field(default_factory=list)

    def shape_run(self) -> None:
        flags, root = self.flags, Path(self.cfg.work_dir)
        resumes = (flags.resume or self.cfg.get('resume')) and not flags.resume_file
        newest = Extension.newest(root) if flags.extend or resumes else None
        saved = RunRecord.read(newest.folder) if newest else RunRecord(finished=True)
        if newest and not saved.finished and (has_checkpoint(newest.folder) or not flags.extend):
            if flags.extend not in (None, saved.epochs):
                raise CheckpointError(
                    f'The extension in {newest.folder} is unfinished, and is of {saved.epochs:g} epochs. Finish it '
                    'first, with --resume in place of --extend, or delete that folder.'
                )
            record = self._extend(newest, saved)
        elif newest and flags.resume and flags.extend == saved.epochs and saved.finished:
            # A job that always passes --resume may be started once more after its end.
            self.view.say(f'The extension in {newest.folder} is finished. For another, drop --resume.')
            record = self._extend(newest, saved)
        elif flags.extend:
            number = newest.number + saved.finished if newest else 1
            record = self._extend(Extension(root, number), RunRecord(flags.extend))
        else:
            record = self._train(root)
        self.hooks.append(RecordHook(record))

    def _train(self, root: Path) -> RunRecord:
        cfg, flags = self.cfg, self.flags
        if flags.resume_file:
            cfg.resume, cfg.load_from = True, flags.resume_file
        elif flags.resume and (not cfg.get('load_from') or has_checkpoint(root)):
            # Otherwise this is the first start of a job that always passes --resume: it needs its load_from.
            cfg.resume, cfg.load_from = True, None
        record = self._resumed_record(root) if flags.resume or cfg.get('resume') else RunRecord.of(flags)
        self._apply(record)
        if record.hours and not record.epochs:
            record = replace(record, epochs=self._fit_hours(record.hours))
        elif record.hours:
            self.view.say(f'Keeping the {record.epochs:g} epochs that --hours {record.hours:g} chose.')
        # A budget in --cfg-options is not overruled: the loop compares it with the checkpoint's.
        if record.epochs and 'train_cfg.max_epochs' not in (flags.cfg_options or {}):
            set_epochs(cfg, record.epochs)
        return record

    def _resumed_record(self, root: Path) -> RunRecord:
        cfg, flags = self.cfg, self.flags
        named = cfg.get('load_from') if cfg.get('resume') else None
        saved = RunRecord.read(Path(named).parent if named else root)
        if not (named or has_checkpoint(root)):  # It starts afresh, on the saved plan if that is what is asked for.
            if saved.differences(flags):
                return RunRecord.of(flags)
            return replace(saved, batch_size=flags.batch_size or saved.batch_size, val_split=flags.val_split)
        differences = saved.differences(
            flags,
            # The curriculum's loop has the budget in its checkpoints, and compares it itself.
            epochs=flags.epochs if has_curriculum(cfg) else cfg.train_cfg.get('max_epochs'),
            lr=flags.lr and configured_lr(cfg),
            val_split=flags.val_split,
        )
        if differences:
            raise CheckpointError(
                f'Cannot resume, since the run would change: {"; ".join(differences)}. Leave that out to go on as '
                'planned. A finished run takes more training with --extend EPOCHS; or start a new one from its '
                'weights, with --pretrained and another --work-dir.'
            )
        return replace(saved, epochs=saved.epochs or flags.epochs, batch_size=flags.batch_size or saved.batch_size)

    def _extend(self, extension: Extension, record: RunRecord) -> RunRecord:
        cfg, flags = self.cfg, self.flags
        run = RunRecord.read(extension.root)
        if not has_checkpoint(extension.folder):
            extension.source()  # That there is no finished run is the first thing to say.
        # The command of the run may be repeated whole, with --extend added.
        if differences := run.differences(replace(flags, lr=None), val_split=flags.val_split):
            raise SetupError(f'--extend adds to the run as it was, but {"; ".join(differences)}. Leave that out.')
        lr = flags.lr if flags.lr != run.lr else None
        if lr and record.lr not in (None, lr):
            raise CheckpointError(f'The extension began with --lr {record.lr:g}, which cannot change. Leave --lr out.')
        self._apply(replace(run, batch_size=flags.batch_size or record.batch_size or run.batch_size))
        lr = lr or record.lr
        if not (peak := lr or LR_SHARE * (configured_lr(cfg) or 0)):
            raise SetupError("--extend takes a share of the config's LR, and this one names none. Give --lr.")
        set_lr(cfg, peak, flags.auto_scale_lr or not lr)
        assert record.epochs
        self.hooks.append(extension.apply(cfg, record.epochs))
        self.view.say(f'Extension {extension.number}: {record.epochs:g} epochs at the final size, LR {peak:.3g}.')
        return replace(record, lr=lr, batch_size=flags.batch_size or record.batch_size)

    def _apply(self, record: RunRecord) -> None:
        options = self.flags.cfg_options or {}
        if record.batch_size and 'train_dataloader.batch_size' not in options:
            set_batch_size(self.cfg, record.batch_size)
        if record.lr:
            set_lr(self.cfg, record.lr, self.flags.auto_scale_lr)
        if record.pretrained:
            use_pretrained(self.cfg, self.flags.pretrained or record.pretrained)

    def _fit_hours(self, hours: float) -> float:
        if not has_curriculum(self.cfg):
            raise SetupError("--hours needs mmet's loop. Add --curriculum et++, or --curriculum baseline.")
        if not self.cfg.get('resume') and has_checkpoint(Path(self.cfg.work_dir)):  # Say so before the measurement.
            raise CheckpointError(
                f'{self.cfg.work_dir} holds checkpoints of another run. Pass --resume to go on with it, or choose '
                'another --work-dir.'
            )
        seconds = min(max(_MEASURING * hours * 3600, _SHORTEST), _LONGEST)
        self.view.say(f'Timing the model and the loader for about {seconds:.0f} s, to fit --hours {hours:g}.')
        cfg = copy.deepcopy(self.cfg)
        set_epochs(cfg, PROVISIONAL_EPOCHS)
        timings = rehearse(cfg, seconds)
        agreed: list[Any] = [timings, self.started + hours * 3600 - time.monotonic()]
        broadcast_object_list(agreed)
        epochs = agreed[0].epochs_within(agreed[1])
        unit = 'equivalent epochs' if timings.plan.curriculum.share_of == 'compute' else 'epochs'
        self.view.say(f'--hours {hours:g} allows {epochs:g} {unit}.')
        return epochs
