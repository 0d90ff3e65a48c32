"""Real trials: what the algorithms call to train and score a curriculum."""

from __future__ import annotations

import math
import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.hooks import Hook
from mmengine.runner import Runner

from mmet.analysis.output import format_duration
from mmet.engine.checkpoints.run_dir import RunDir
from mmet.errors import DivergedError

from .algorithms import Sizes
from .identity import identity_of
from .loop import STAGE_CHECKPOINT
from .ranks import on_first_rank
from .runners import Setup, open_runner, trial_config
from .space import SearchSpace
from .store import Trial, TrialStore

_SECONDS_BETWEEN_LINES = 30


class Trials:
    """Runs each trial that ``work_dir`` does not hold yet. Every rank makes the same calls.

    Attributes:
        used: The trials that were asked for, in order, whether run now or earlier.
    """

    def __init__(self, space: SearchSpace, setup: Setup, work_dir: Path, log: Callable[[str], None]) -> None:
        self.used: list[Trial] = []
        self._space, self._setup, self._log = space, setup, log
        self.store = on_first_rank(lambda: TrialStore(work_dir, identity_of(space, setup)))

    def score(self, sizes: Sizes) -> float | None:
        """Return the accuracy of the trial of ``sizes``; None if it diverged."""
        total = self._space.most_cost()[0]
        bound = '' if self._space.settings.sequential else 'at most '
        label = f'Trial {len(self.used) + 1} of {bound}{total}, sizes {" ".join(map(str, sizes))}'
        trial = self.store.trials.get(sizes)
        note = 'stored'
        if trial is None:
            on_first_rank(self.store.save)
            self._log(f'{label}: training in {self.store.folder(sizes)}')
            trial, signalled = self._run(sizes)
            self.store.trials[sizes] = trial
            on_first_rank(self.store.save)
            if signalled:
                raise SystemExit(128 + signal.SIGTERM)
            note = format_duration(trial.wall_time)
        may_win = self._space.settings.sequential and trial.accuracy is not None
        on_first_rank(lambda: self.store.remove_checkpoints(sizes, STAGE_CHECKPOINT if may_win else None))
        self._log(f'{label}: {"diverged" if trial.accuracy is None else f"{trial.accuracy:.2f}"} ({note})')
        self.used.append(trial)
        return trial.accuracy

    def keep(self, winners: Sizes) -> None:
        """Remove the checkpoints of this stage's losers, and of the stages before it."""

        def remove_others() -> None:
            for trial in self.used:
                if trial.sizes != winners:
                    self.store.remove_checkpoints(trial.sizes)

        on_first_rank(remove_others)
        self._log(f'Stage {len(winners)}: size {winners[-1]} wins.')

    def _run(self, sizes: Sizes) -> tuple[Trial, bool]:
        began = time.perf_counter()
        with open_runner(self._config(sizes), 'ERROR') as runner:
            runner.register_hook(_ProgressLines(self._log), 'LOWEST')
            try:
                runner.train()
                accuracy = float(runner.train_loop.metrics[self._setup.metric])
            except DivergedError as error:
                runner.logger.warning(str(error))
                accuracy = math.nan
        trial = Trial(sizes, accuracy if math.isfinite(accuracy) else None, time.perf_counter() - began)
        return trial, runner.train_loop.signalled

    def _config(self, sizes: Sizes) -> Config:
        cfg = trial_config(self._space, sizes)
        folder = self.store.folder(sizes)
        cfg.work_dir = str(folder)
        if on_first_rank(lambda: bool(RunDir(folder).periodic())):
            cfg.resume, cfg.load_from = True, None
        elif self._space.settings.sequential and len(sizes) > 1:
            cfg.resume, cfg.load_from = True, str(self.store.folder(sizes[:-1]) / STAGE_CHECKPOINT)
        return cfg


class _ProgressLines(Hook):
    def __init__(self, log: Callable[[str], None]) -> None:
        self._log = log
        self._next = time.monotonic() + _SECONDS_BETWEEN_LINES

    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if time.monotonic() >= self._next:
            self._next = time.monotonic() + _SECONDS_BETWEEN_LINES
            loop = runner.train_loop
            steps = f'{loop.iter + 1 - loop.first_step:,} of {loop.end_step - loop.first_step:,}'
            self._log(f'  step {steps}, size {loop.step.size}, loss {float(outputs["loss"]):.3f}')
