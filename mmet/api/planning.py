"""What ``mmet plan`` and ``mmet bench`` find out about a run, without training it."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from mmengine.config import Config

from mmet.analysis.plan_plot import plot_plan
from mmet.bench.rehearsal import rehearse
from mmet.bench.report import summarise
from mmet.config_tree import LOOP, type_name
from mmet.cores_and_ranks import rank_and_world_size
from mmet.engine.checks.mistakes import arguments_of, explaining_mistakes, unknown_argument
from mmet.engine.config.budget import for_a_run_elsewhere
from mmet.engine.config.flags import Flags
from mmet.engine.config.prepare import prepare
from mmet.engine.loop.train_loop import CurriculumTrainLoop
from mmet.engine.planning.preview import count_training_images, forecast
from mmet.engine.planning.settings import PlanSettings
from mmet.errors import SetupError
from mmet.terminal.view import TrainingView


def summarise_plan(flags: Flags, dataset_size: int | None, world_size: int, plot: Path | None) -> dict[str, Any]:
    """The stages of the run and its saving in FLOPs. With ``dataset_size``, no data is read."""
    if world_size < 1 or (dataset_size is not None and dataset_size < 1):
        raise SetupError('--world-size and --dataset-size must be above 0.')
    if flags.epochs == 0:
        raise SetupError('--epochs 0 trains the head alone, so it has no stages to plan. Give a number above 0.')

    def count_images(cfg: Config) -> int:
        nonlocal dataset_size  # Counted once, since reading COCO's annotations is slow.
        try:
            with explaining_mistakes(cfg):
                dataset_size = dataset_size or count_training_images(cfg)
        except SetupError as error:
            raise SetupError(f'{error} To plan without the data, pass --dataset-size N.') from error
        return dataset_size

    with for_a_run_elsewhere(count_images, world_size):
        cfg, _ = prepare(flags, 'read')
    _check_loop_arguments(cfg)
    images = count_images(cfg)
    with explaining_mistakes(cfg):
        plan, summary = forecast(cfg, images, world_size)
        if plot:
            print('Wrote', *plot_plan(cfg, plan, plot))
    return summary


def time_run(flags: Flags, world_size: int | None, seconds: float, spent: float = 0.0) -> dict[str, Any]:
    """Time the model and the loader for ``seconds``, and forecast the run. Its launch has ``spent`` some already."""
    started, (rank, launched) = time.monotonic() - spent, rank_and_world_size(flags.launcher)
    world_size = launched if world_size is None else world_size
    if world_size < 1 or not 0 < seconds < float('inf'):
        raise SetupError('--world-size and --seconds must be above 0.')
    if launched > 1 and world_size != launched:
        raise SetupError(f'The launcher has started {launched} ranks, which are timed as they are. Drop --world-size.')
    view = TrainingView(main=rank == 0)
    with view.showing():
        cfg, _ = prepare(flags, 'time')
        settings = PlanSettings.from_config(cfg)  # It refuses a stock loop.
        launch = time.monotonic() - started
        view.say(f'Timing the model and the loader for about {seconds:g} s.')
        timings = rehearse(cfg, seconds, world_size if launched == 1 else 1)
    return summarise(timings, settings.baseline(timings.plan), launch)


def _check_loop_arguments(cfg: Config) -> None:
    """No loop is built here, so a misspelt key would otherwise give the plan without it."""
    if type_name(cfg.get('train_cfg')) == LOOP:
        for name in set(cfg.train_cfg) - arguments_of(CurriculumTrainLoop) - {'type', '_scope_'}:
            raise SetupError(unknown_argument('train_cfg', CurriculumTrainLoop, name))
