"""Starting a config's real run in a scratch folder, to time it in place of training."""

from __future__ import annotations

import copy
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from mmengine.dist import barrier, is_main_process
from mmengine.hooks import Hook

from mmet.config_tree import type_name
from mmet.curriculum import Curriculum, Plan, Stage
from mmet.engine.launch.isolation import isolated_run
from mmet.engine.launch.runner import build_runner
from mmet.engine.planning.settings import PlanSettings, default_total_batch, make_batching

from .probe import Probe
from .timings import Routine, Timings, replan

_TIMED_HOOKS = ('timer', 'logger', 'param_scheduler', 'checkpoint', 'runtime_info', 'sampler_seed')
# InfoBatch prunes among the samples whose loss is below the mean. Before a run, take that to be half of them.
_WELL_LEARNT = 0.5


def rehearse(cfg: Config, seconds: float, world_size: int = 1) -> Timings:
    """Time the run of ``cfg``, whose files and work directory stay as they are.

    Args:
        cfg: A config with a curriculum, ready for `build_runner`. If it has a launcher, call this on every rank.
        seconds: About how long to measure, after the start-up.
        world_size: With no launcher, play one rank of this many.
    """
    settings = PlanSettings.from_config(cfg)
    cfg = _without_side_effects(cfg)
    if world_size > 1 and settings.total_batch_size is None:
        batching = make_batching(cfg.train_dataloader.get('batch_size', 1), world_size)
        cfg.train_cfg['total_batch_size'] = default_total_batch(batching, cfg.optim_wrapper)
    hook = _Rehearsal(seconds, world_size)
    with isolated_run(), _scratch_folder(cfg) as cfg.work_dir, _cores_of_one_rank(world_size), suppress(_Measured):
        _run(cfg, hook)
    return hook.timings


def baseline_plan(plan: Plan, epochs: float) -> Plan:
    """``epochs`` passes at the final size and full augmentation, with the data and the batch of ``plan``."""
    stages = (Stage(1.0, plan.curriculum.final_size),)
    baseline: Curriculum = replace(plan.curriculum, stages=stages, share_of='passes', ramp=False)
    return replan(plan, baseline, epochs)


class _Measured(BaseException):
    """Leaves the run, past whatever handles its errors."""


class _Rehearsal(Hook):
    priority = 'LOWEST'
    timings: Timings

    def __init__(self, seconds: float, world_size: int) -> None:
        self._seconds, self._world_size = seconds, world_size
        self._began = time.perf_counter()

    def before_train(self, runner: Any) -> None:
        start_up = time.perf_counter() - self._began
        loop = runner.train_loop
        plan = loop.plan
        probe = Probe(runner, make_batching(loop.batching.batch_size, max(self._world_size, runner.world_size), plan))
        last = plan.stages[-1]
        ends_as_baseline = (last.size, last.total_batch_size) == (plan.curriculum.final_size, plan.total_batch_size)
        ends_as_baseline &= not (loop.n_buffer and loop.n_buffer[-1])
        seconds = self._seconds / (len(plan.stages) + (not ends_as_baseline))
        stages = [probe.stage(plan, number, seconds) for number in range(len(plan.stages))]
        full = stages[-1]
        if not ends_as_baseline:
            full = probe.stage(baseline_plan(plan, max(plan.budget, 100)), 0, seconds, replay=False)
        device = torch.cuda.get_device_name(probe.device) if probe.device.type == 'cuda' else probe.device.type
        self.timings = Timings(
            plan, probe.batching, stages, full, start_up, probe.checkpoint(), _routine(runner), device, loop.cores
        )
        raise _Measured


def _run(cfg: Config, hook: Hook) -> None:
    runner = build_runner(cfg)
    runner.register_hook(hook)
    runner.train()


def _routine(runner: Any) -> Routine:
    loop = runner.train_loop
    saver, infobatch = loop.checkpoint_hook, loop.infobatch
    return Routine(
        val_begin=loop.val_begin,
        val_intervals=list(zip(loop.dynamic_milestones, loop.dynamic_intervals)),
        save_interval=max(saver.interval, 0),
        save_by_epoch=saver.by_epoch,
        save_best=bool(saver.save_best) and runner.val_loop is not None,
        skipped=infobatch.prune_prob * _WELL_LEARNT if infobatch else 0.0,
        skip_until=infobatch.stop if infobatch else 1.0,
    )


def _without_side_effects(cfg: Config) -> Config:
    """A copy that resumes nothing, reports to no tracker, and runs no hook of the user's."""
    cfg = copy.deepcopy(cfg)
    cfg.update(resume=False, load_from=None, param_scheduler=None, log_level='ERROR')
    cfg['custom_hooks'] = [hook for hook in cfg.get('custom_hooks') or () if 'EMA' in type_name(hook)]
    hooks = {name: hook for name, hook in (cfg.get('default_hooks') or {}).items() if name in _TIMED_HOOKS}
    for hook in filter(None, hooks.values()):
        hook.pop('out_dir', None)
    cfg['default_hooks'] = hooks
    if cfg.get('visualizer'):
        cfg.visualizer['vis_backends'] = [dict(type='LocalVisBackend')]
        cfg.visualizer.pop('save_dir', None)
    return cfg


@contextmanager
def _scratch_folder(cfg: Config) -> Iterator[str]:
    if cfg.get('launcher', 'none') == 'none':
        with tempfile.TemporaryDirectory(prefix='mmet-bench-') as name:
            yield name
        return
    folder = Path(cfg.work_dir, '.bench')  # All ranks have to see it.
    for leftover in folder.glob('*.pth'):
        leftover.unlink(missing_ok=True)
    yield str(folder)
    barrier()
    if is_main_process():
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _cores_of_one_rank(world_size: int) -> Iterator[None]:
    """Keep to one rank's share of the cores, on nodes like this one: with a rank for each GPU, or for each core."""
    if world_size == 1 or not hasattr(os, 'sched_setaffinity'):
        yield
        return
    cores = os.sched_getaffinity(0)
    ranks = min(world_size, torch.cuda.device_count() or len(cores))
    share = sorted(cores, key=_siblings)[: max(len(cores) // ranks, 1)]
    os.sched_setaffinity(0, share)
    torch.set_num_threads(min(torch.get_num_threads(), len(share)))
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _siblings(core: int) -> str:
    """Equal for the hyperthreads of one core. A share of half-cores with idle twins would flatter the loader."""
    try:
        return Path(f'/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list').read_text()
    except OSError:
        return ''
