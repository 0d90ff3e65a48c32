"""One run of a task, on one core."""

from __future__ import annotations

import tempfile
import time
from contextlib import redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from mmengine.config import Config
from mmengine.runner import Runner
from safetensors.torch import load_file
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from mmet.engine.config.flags import Flags
from mmet.engine.config.prepare import prepare
from mmet.engine.launch.runner import build_runner
from mmet.weights.sources import fetch

from .._timing import processor_name
from ..evidence.rows import Trial
from .design import ARMS, TASKS

_PROBE_SIZE, _PROBE_DECAY = 96, 1e-4


@dataclass(frozen=True)
class Scores:
    """What a run gave, in percent. ``cpu_seconds`` count from the building of the Runner, and leave out scoring."""

    score: float
    small_objects: float
    cpu_seconds: float
    processor: str


def run_trial(trial: Trial, root: Path) -> Scores:
    """Train on the data in ``root``, as ``mmet train`` would. Give each call a process of its own."""
    torch.set_num_threads(1)
    task, config = TASKS[trial.study], Path(__file__).with_name('configs') / f'{trial.study}.py'
    flags: dict[str, Any] = dict(epochs=trial.epochs, lr=trial.lr, seed=trial.seed, amp=True)
    loaders = ['train_dataloader', *['val_dataloader'] * bool(task.metric)]
    options = {f'{loader}.dataset.data_root': str(root) for loader in loaders}
    arm = ARMS[trial.arm]
    options.update({f'default_hooks.param_scheduler.{name}': value for name, value in arm.hook.items()})
    flags.update(curriculum=arm.curriculum, optimizer=arm.optimizer, cfg_options=options)
    with tempfile.TemporaryDirectory() as work_dir, redirect_stdout(StringIO()):
        cfg, _ = prepare(Flags(config, work_dir=work_dir, **flags), 'train')
        if task.weights:
            _start_from(cfg, task.weights, Path(work_dir, 'backbone.pth'))
        if task.metric:
            _score_on(cfg, root, trial.scored_on)
        start = time.process_time()
        runner = build_runner(cfg)
        runner.model.to(memory_format=torch.channels_last)  # For every arm: it halves the time of a step in bfloat16.
        validation, runner._val_loop = runner._val_loop, None
        runner.train()
        seconds, runner._val_loop = round(time.process_time() - start, 1), validation
        metrics = runner.val_loop.run() if task.metric else {}
    if not task.metric:
        return Scores(round(linear_probe(runner, root, trial.scored_on), 2), 0, seconds, processor_name())
    score, small = (round(task.to_percent * float(metrics.get(name, 0)), 2) for name in (task.metric, task.small))
    return Scores(score, small, seconds, processor_name())


def linear_probe(runner: Runner, root: Path, scored_on: str) -> float:
    """The top-1 of a logistic regression on the frozen features. ``'val'`` holds out a fifth of the training images."""
    steps = v2.Compose([v2.Resize(_PROBE_SIZE * 8 // 7), v2.CenterCrop(_PROBE_SIZE), v2.PILToTensor()])
    model = runner.model.eval()

    def features(split: str) -> tuple[torch.Tensor, torch.Tensor]:
        images, norm = ImageFolder(root / split, steps), model.data_preprocessor
        with torch.no_grad():
            batches = torch.utils.data.DataLoader(images, 128)
            pooled = [model.backbone((batch - norm.mean) / norm.std)[-1].mean((2, 3)) for batch, _ in batches]
        return torch.cat(pooled), torch.tensor(images.targets)

    x, y = features('train')
    held_out = torch.arange(len(y)) % 5 == 0
    scored, truth = features('val') if scored_on == 'test' else (x[held_out], y[held_out])
    x, y = (x, y) if scored_on == 'test' else (x[~held_out], y[~held_out])
    mean, std, head = x.mean(0), x.std(0) + 1e-6, torch.nn.Linear(x.shape[1], int(y.max()) + 1)
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=300, line_search_fn='strong_wolfe')

    def loss() -> Any:
        optimizer.zero_grad()
        (value := F.cross_entropy(head((x - mean) / std), y) + _PROBE_DECAY * head.weight.square().sum()).backward()
        return value

    optimizer.step(loss)
    return 100 * (head((scored - mean) / std).argmax(1) == truth).float().mean().item()


def _start_from(cfg: Config, weights: str, copy: Path) -> None:
    """Use the toolbox's own loading, which leaves out the stages that the backbone lacks."""
    torch.save(load_file(fetch(weights).file), copy)
    cfg.model.backbone.init_cfg = dict(type='Pretrained', checkpoint=str(copy))


def _score_on(cfg: Config, root: Path, split: str) -> None:
    dataset = cfg.val_dataloader.dataset
    dataset.data_prefix = {key: path.replace('/val', f'/{split}') for key, path in dataset.data_prefix.items()}
    if 'ann_file' in dataset:
        dataset.ann_file = cfg.val_evaluator.ann_file = str(root / f'{split}.json')
