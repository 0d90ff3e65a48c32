"""A trial of the validation on a few images, which leaves no trace in the run."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from mmengine.evaluator import BaseMetric, DumpResults, Evaluator
from mmengine.hooks import CheckpointHook, EarlyStoppingHook
from mmengine.model import is_model_wrapper
from mmengine.runner import Runner, ValLoop
from mmengine.structures import BaseDataElement
from mmpretrain.models import BaseClassifier
from torch.nn.parallel import DistributedDataParallel

from mmet.config_tree import is_known
from mmet.engine.model_parts import unwrap
from mmet.engine.planning.flops import untouched
from mmet.errors import SetupError

from .mistakes import explain, explaining_mistakes

_FAILS = 'Validation would fail after the first epoch.'
_FEW = 8
# A metric of the user's own may need more than a few images, such as some of each class.
_MANY = 256


def try_validation(runner: Runner) -> None:
    """Refuse a validation whose pipeline, model or metrics fail, or that lacks a score which a hook waits for."""
    loop, model = runner.val_loop, unwrap(runner.model)
    if not isinstance(loop, ValLoop) or not is_known(type(loop)):
        return
    if not len(loop.dataloader.dataset):
        raise SetupError('val_dataloader has no images. Correct its dataset, or pass --no-validate.')
    sharded = is_model_wrapper(runner.model) and not isinstance(runner.model, DistributedDataParallel)
    with untouched(model), torch.no_grad(), warnings.catch_warnings(), explaining_mistakes(runner.cfg, _FAILS):
        warnings.simplefilter('ignore')
        if sharded or not isinstance(model, BaseClassifier) or type(loop.evaluator) is not Evaluator:
            list(_batches(loop.dataloader, _FEW))  # Other tasks' metrics write files, or need the whole set.
        elif (names := _score_names(runner, model)) is not None:
            _check_watched_scores(runner, names)


def _batches(loader: Any, count: int) -> Iterator[Any]:
    """Batches of ``count`` images from all over the dataset. The loader's workers are not started."""
    size = min(loader.batch_size or 1, _FEW)
    rows = np.linspace(0, len(loader.dataset) - 1, min(count, len(loader.dataset)), dtype=int).tolist()
    for start in range(0, len(rows), size):
        samples = [loader.dataset[row] for row in rows[start : start + size]]
        try:
            yield loader.collate_fn(samples)
        except RuntimeError as error:
            if 'stack expects each tensor to be equal size' not in str(error):
                raise
            raise SetupError(
                f'{_FAILS} The pipeline of val_dataloader gives images of several sizes, which do not make a '
                'batch. End it with a CenterCrop or a Resize, or set val_dataloader.batch_size=1.'
            ) from error


def _score_names(runner: Runner, model: BaseClassifier) -> list[str] | None:
    """The names of the scores; None if a metric could not be tried."""
    loop = runner.val_loop
    metrics = [metric for metric in loop.evaluator.metrics if not isinstance(metric, DumpResults)]
    try:
        copy.deepcopy(metrics)
    except Exception:  # It holds a file or a lock, so a trial would leave its mark.
        return None
    own = not all(is_known(type(metric)) for metric in metrics)
    for count in (_FEW, _MANY) if own else (_FEW,):
        # A batch of another size would have the model compiled once more.
        with getattr(getattr(torch, 'compiler', None), 'set_stance', nullcontext)('force_eager'):
            outputs = [(batch, model.val_step(batch)) for batch in _batches(loop.dataloader, count)]
        try:
            return _score(copy.deepcopy(metrics), outputs)
        except Exception as error:
            # An untrained model may never predict some class, and a metric may divide by that count.
            if not own or (count >= len(loop.dataloader.dataset) and not isinstance(error, ArithmeticError)):
                raise
            problem = explain(runner.cfg, error) or repr(error)
    runner.logger.warning(f'Validation may fail after the first epoch, as it does on a trial. {problem}')
    return None


def _score(metrics: Sequence[BaseMetric], outputs: Sequence[tuple[Any, Any]]) -> list[str] | None:
    """Score on this rank alone: `Evaluator.evaluate` would wait for the others."""
    evaluator = Evaluator(metrics)
    for batch, samples in outputs:
        has_loss = isinstance(samples[-1], BaseDataElement) and samples[-1].keys() == ['loss']
        evaluator.process(data_samples=samples[:-1] if has_loss else samples, data_batch=batch)
    if any(type(metric).evaluate is not BaseMetric.evaluate for metric in metrics):
        return None  # Such as MultiTasksMetric, which scores in no other way than with all ranks.
    names: list[str] = []
    for metric in metrics:
        scores = metric.compute_metrics(_on_cpu(metric.results))
        names += [f'{metric.prefix}/{name}' if metric.prefix else name for name in scores]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise SetupError(f'{_FAILS} Two metrics of val_evaluator give {min(repeated)!r}. Give one its own `prefix`.')
    return names


def _on_cpu(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on_cpu(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_on_cpu, value))
    return value.cpu() if isinstance(value, (torch.Tensor, BaseDataElement)) else value


def _check_watched_scores(runner: Runner, names: Collection[str]) -> None:
    if any(not is_known(type(hook)) and not is_known(type(hook).after_val_epoch) for hook in runner.hooks):
        return  # A hook of the user's own may add scores.
    watched: list[tuple[str, str]] = []
    for hook in runner.hooks:
        if isinstance(hook, CheckpointHook) and hook.save_best is not None:
            watched += [('default_hooks.checkpoint.save_best', name) for name in hook.key_indicators]
        elif isinstance(hook, EarlyStoppingHook) and hook.strict:
            watched.append(("EarlyStoppingHook's monitor", hook.monitor))
    for scheduler in runner.param_schedulers if isinstance(runner.param_schedulers, list) else ():
        if getattr(scheduler, 'need_val_args', False) and hasattr(scheduler, 'monitor'):
            watched.append((f"{type(scheduler).__name__}'s monitor", scheduler.monitor))
    for where, name in watched:
        if name != 'auto' and name.removeprefix('no_ema/') not in names and not _is_the_models_loss(runner, name):
            raise SetupError(f'{where} is {name!r}, which validation does not give. Use one of {", ".join(names)}.')


def _is_the_models_loss(runner: Runner, name: str) -> bool:
    """A model of the user's own may add its losses to the scores."""
    return 'loss' in name and not is_known(type(unwrap(runner.model)))
