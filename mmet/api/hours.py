"""``--hours``: timing a config on this machine, to choose its budget."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from mmengine.config import Config
from mmengine.registry import HOOKS
from mmengine.runner import Runner

from mmet.bench.rehearsal import in_rehearsal, time_run
from mmet.bench.timings import Timings
from mmet.config_tree import has_curriculum
from mmet.curriculum import make_curriculum
from mmet.engine.checkpoints.replicas import from_first_rank
from mmet.engine.checkpoints.run_dir import RunDir
from mmet.engine.config.budget import set_epochs
from mmet.engine.config.flags import Flags
from mmet.engine.config.pretrained import use_pretrained
from mmet.engine.config.size import set_size
from mmet.engine.finetune.hook import SolveHeadHook
from mmet.engine.finetune.settings import head_solving
from mmet.engine.finetune.timing import HeadTime, time_head
from mmet.engine.model_parts import backbone_stride, timm_patch_size, unwrap
from mmet.errors import CheckpointError, SetupError

# The timing takes this share of the hours, within these bounds in seconds.
_MEASURING, _SHORTEST, _LONGEST = 0.06, 6.0, 60.0
# The budget of the copy that is timed: long enough for every stage to have steps.
_TIMED_EPOCHS = 100
# The head is timed for this share of that. Its forecast is then stretched, for the solver and for safety.
_HEAD_SHARE, _STRETCH = 0.2, 1.15
# The seconds for saving the head and ending the command.
_CLOSING = 2.0
# Fine-tuning is worth starting with the time of so many of the head's passes: half an epoch.
_LEAST_PASSES = 1.5
T = TypeVar('T')


@dataclass(frozen=True)
class _Measured:
    """What a rehearsal found.

    Attributes:
        start_up: The seconds from building the Runner to its first work.
        sizes: Those that the head could be solved at, the final one first.
        head: None for a config that does not solve its head.
        steps: None if the head leaves no time for any.
    """

    start_up: float
    sizes: list[int]
    head: HeadTime | None
    steps: Timings | None


def fit_hours(cfg: Config, flags: Flags, started: float, say: Callable[[str], None]) -> Iterator[str]:
    """Set ``flags.epochs`` to what fits into the hours, which count from ``started`` on `time.monotonic`.

    A head that is to be solved comes first. If it leaves no time, the epochs are 0, and it keeps to the clock itself.
    """
    hours, has_checkpoint = flags.hours or 0.0, RunDir(Path(cfg.work_dir)).has_checkpoint
    if flags.epochs or (flags.epochs == 0 and (has_checkpoint or cfg.get('load_from'))):
        yield f'Keeping the {flags.epochs:g} epochs that --hours {hours:g} chose.'
        return
    if not has_curriculum(cfg):
        raise SetupError("--hours needs mmet's loop. Add --curriculum et++, or --curriculum baseline.")
    if not cfg.resume and has_checkpoint:  # Say so before the measurement.
        raise CheckpointError(
            f'{cfg.work_dir} holds checkpoints of another run. Pass --resume to go on with it, or choose '
            'another --work-dir.'
        )
    seconds, end = min(max(_MEASURING * hours * 3600, _SHORTEST), _LONGEST), started + hours * 3600
    say(f'Timing the model and the loader for about {seconds:.0f} s, to fit --hours {hours:g}.')
    timed = copy.deepcopy(cfg)
    set_epochs(timed, _TIMED_EPOCHS)
    measured = _agreed(in_rehearsal(timed, partial(_measure, cfg=cfg, seconds=seconds, end=end)))
    left, head, steps = _agreed(end - time.monotonic()), measured.head, measured.steps
    flags.epochs = 0
    if steps is not None:
        with suppress(SetupError) if head else nullcontext():  # Too short for steps may be enough for the head.
            flags.epochs = steps.epochs_within(left - _head_seconds(head))
    if steps is not None and flags.epochs:
        unit = 'equivalent epochs' if steps.plan.curriculum.share_of == 'compute' else 'epochs'
        yield f'--hours {hours:g} allows {"the head and " * (head is not None)}{flags.epochs:g} {unit}.'
    else:
        yield from _fit_head(cfg, flags, measured, left)


def _measure(runner: Runner, start_up: float, cfg: Config, seconds: float, end: float) -> _Measured:
    sizes, head = [runner.train_loop.plan.curriculum.final_size], None
    if (settings := head_solving(cfg)) is not None:
        hook: SolveHeadHook = HOOKS.build(dict(settings))
        head = time_head(runner, hook.memory_mb, _HEAD_SHARE * seconds)
        if isinstance(cfg.train_cfg.get('curriculum', 'et++'), str):
            model = unwrap(runner.model)
            stride = backbone_stride(model) or timm_patch_size(model)
            sizes += make_curriculum('et++', sizes[0], stride=stride).sizes[-2::-1]
        spare = _agreed(end - time.monotonic()) - _agreed(start_up) - seconds - _head_seconds(head)
        if not hook.fine_tune or spare < _LEAST_PASSES * head.whole_pass + head.validation:
            return _Measured(start_up, sizes, head, None)
    return _Measured(start_up, sizes, head, time_run(runner, start_up, seconds))


def _fit_head(cfg: Config, flags: Flags, measured: _Measured, left: float) -> Iterator[str]:
    """Take the largest size at which validation leaves the pass enough, or half of the time. The pass gets the rest."""
    head, settings, final = measured.head, head_solving(cfg), measured.sizes[0]
    assert head and settings
    room = left - measured.start_up - _CLOSING
    for size in [final] if flags.size else measured.sizes:  # A size that was asked for stays.
        whole, least, validation = (_STRETCH * (size / final) ** 2 * part for part in astuple(head))
        if validation + max(least, min(whole, validation)) <= room:
            break
    if validation + least > room:
        raise SetupError(
            f'--hours is too short for this machine: {max(left, 0):.0f} s of it are left after the measurement, and '
            f'the head alone takes {left - room + validation + least:.0f} s or more. Give more hours, or a smaller '
            'model.'
        )
    settings['seconds'] = round(left - _CLOSING - validation, 3)
    limits = [f'at size {size} in place of {final}'] * (size != final)
    limits += ['on as many images as the time allows'] * (whole + validation > room)
    if size != final:
        flags.size = size
        list(set_size(cfg, size))
        use_pretrained(cfg, keep_normalisation=True)  # A backbone that follows its weights is built for the size.
    yield f'{", ".join([f"--hours {flags.hours:g} allows the head alone", *limits])}.'


def _head_seconds(head: HeadTime | None) -> float:
    return _STRETCH * (head.whole_pass + head.validation) + _CLOSING if head else 0.0


def _agreed(value: T) -> T:
    """The first rank's."""
    return from_first_rank(lambda: value)
