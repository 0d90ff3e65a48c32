"""``--hours``: timing a config on this machine, to choose its budget."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.dist import broadcast_object_list

from mmet.bench.rehearsal import rehearse
from mmet.config_tree import has_curriculum
from mmet.engine.checkpoints.run_dir import RunDir
from mmet.engine.config.budget import set_epochs
from mmet.engine.config.flags import Flags
from mmet.errors import CheckpointError, SetupError

# The timing takes this share of the hours, within these bounds in seconds.
_MEASURING, _SHORTEST, _LONGEST = 0.06, 6.0, 60.0
# The budget of the copy that is timed: long enough for every stage to have steps.
_TIMED_EPOCHS = 100


def fit_hours(cfg: Config, flags: Flags, started: float, say: Callable[[str], None]) -> Iterator[str]:
    """Set ``flags.epochs`` to what fits into the hours, which count from ``started`` on `time.monotonic`."""
    hours = flags.hours or 0.0
    if flags.epochs is not None:
        yield f'Keeping the {flags.epochs:g} epochs that --hours {hours:g} chose.'
        return
    if not has_curriculum(cfg):
        raise SetupError("--hours needs mmet's loop. Add --curriculum et++, or --curriculum baseline.")
    if not cfg.resume and RunDir(Path(cfg.work_dir)).has_checkpoint:  # Say so before the measurement.
        raise CheckpointError(
            f'{cfg.work_dir} holds checkpoints of another run. Pass --resume to go on with it, or choose '
            'another --work-dir.'
        )
    seconds = min(max(_MEASURING * hours * 3600, _SHORTEST), _LONGEST)
    say(f'Timing the model and the loader for about {seconds:.0f} s, to fit --hours {hours:g}.')
    timed = copy.deepcopy(cfg)
    set_epochs(timed, _TIMED_EPOCHS)
    timings = rehearse(timed, seconds)
    agreed: list[Any] = [timings, started + hours * 3600 - time.monotonic()]
    broadcast_object_list(agreed)
    flags.epochs = agreed[0].epochs_within(agreed[1])
    unit = 'equivalent epochs' if timings.plan.curriculum.share_of == 'compute' else 'epochs'
    yield f'--hours {hours:g} allows {flags.epochs:g} {unit}.'
