"""All that ``mmet test`` does."""

from __future__ import annotations

import os
import sys
from dataclasses import replace
from pathlib import Path

import mmengine
from mmengine.evaluator import DumpResults

from mmet.engine.checkpoints.best import resolve_checkpoint
from mmet.engine.checkpoints.run_dir import RunDir
from mmet.engine.checkpoints.tested_weights import find_source, load_for_test
from mmet.engine.config.flags import Flags
from mmet.engine.config.prepare import prepare
from mmet.engine.config.saved_flags import saved_flags
from mmet.engine.launch.isolation import isolated_run
from mmet.engine.launch.runner import build_runner
from mmet.errors import CheckpointError, SetupError
from mmet.inference.class_matching import match_classes
from mmet.inference.confusion import add_class_report
from mmet.inference.saved_config import config_beside
from mmet.terminal.logs import routed_logs
from mmet.weights.reading import read_outline
from mmet.weights.sources import is_hub_folder


def evaluate(flags: Flags, checkpoint: str | None, ema: bool, out: str | None, out_item: str | None) -> None:
    """Score a checkpoint. Without one, ``flags.config`` is the checkpoint, and its run's config is taken."""
    _check_output(out, out_item)
    if checkpoint is None:
        checkpoint = str(flags.config)
        flags = replace(flags, config=_config_of_run(checkpoint, ema))
    try:
        source = find_source(checkpoint, ema)
    except CheckpointError:
        prepare(flags, 'test')  # A fault in the config or the flags is the first thing to say.
        raise
    meta, folder = read_outline(source.file).get('meta'), Path(checkpoint).expanduser()
    if not flags.work_dir and folder.is_dir() and not is_hub_folder(folder) and os.access(folder, os.W_OK):
        flags = replace(flags, work_dir=folder / 'test')
    flags = _with_the_runs_input(flags, saved_flags(RunDir(source.file.parent).run))
    screen = routed_logs(lambda screen, record: screen.emit(record), flags.verbose or not sys.stdout.isatty())
    with isolated_run(), screen:
        cfg, _ = prepare(flags, 'test', earlier=meta if isinstance(meta, dict) else None, tested=source)
        runner = build_runner(cfg)
        load_for_test(runner, source.name, ema)
        match_classes(runner, meta)
        runner.logger.info(f'Scoring {len(runner.test_dataloader.dataset):,} images.')
        add_class_report(runner)
        if out and out_item != 'metrics':
            runner.test_evaluator.metrics.append(DumpResults(out_file_path=out))
        metrics = runner.test()
        if out_item == 'metrics' and runner.rank == 0:
            mmengine.dump(metrics, out)


def _with_the_runs_input(flags: Flags, run: Flags) -> Flags:
    """A config that is named lacks what the run's flags did to its images."""
    options = {key: value for key, value in run.options.items() if key.startswith('image_options')}
    return replace(flags, size=flags.size or run.size, cfg_options={**options, **flags.options})


def _config_of_run(checkpoint: str, ema: bool) -> Path:
    if checkpoint.endswith(('.py', '.json', '.yaml', '.yml')):
        raise SetupError(f'Name a checkpoint or a work directory to test with {checkpoint}.')
    path = resolve_checkpoint(checkpoint, ema)
    config = config_beside(path, read_outline(path))
    if config is None:
        raise SetupError(f'The config of its run is not beside {path}. Name it: mmet test CONFIG {checkpoint}')
    return config


def _check_output(out: str | None, out_item: str | None) -> None:
    if out_item and not out:
        raise SetupError('--out-item needs --out FILE.')
    suffixes = ('.json', '.yaml', '.yml', '.pkl', '.pickle') if out_item == 'metrics' else ('.pkl', '.pickle')
    if out and not out.endswith(suffixes):
        raise SetupError(f'--out must end in {" or ".join(suffixes)}. For the metrics, add --out-item metrics.')
