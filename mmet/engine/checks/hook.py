"""Running the checks at the right moments of a Runner's start."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mmengine.hooks import CheckpointHook, Hook
from mmengine.runner import BaseLoop, Runner
from mmpretrain.models import ImageClassifier

from mmet.config_tree import is_known
from mmet.engine.model_parts import unwrap
from mmet.errors import SetupError

from .mistakes import explaining_mistakes, unknown_argument
from .samples import check_files, check_labels
from .validation import try_validation


@contextmanager
def checking_first(runner: Runner) -> Iterator[None]:
    """Put this around ``runner.train()`` or ``runner.test()``.

    The data and the validation are tried before the first step, and any error until that step is over becomes
    one message. A later error is no mistake of the setup, and keeps its traceback.
    """
    hook = next((hook for hook in runner.hooks if isinstance(hook, FirstChecksHook)), None)
    if hook is None:
        runner.register_hook(hook := FirstChecksHook())
    hook.stepped = False
    with explaining_mistakes(runner.cfg, active=lambda: not hook.stepped):
        yield


class FirstChecksHook(Hook):
    """Checks the samples once the loops are built, and the validation once the weights are loaded."""

    priority = 'HIGH'  # After the run's state is in the message hub, and before users' hooks start to watch.
    stepped = False

    def before_run(self, runner: Runner) -> None:
        _check_checkpoint_arguments(runner)
        model = unwrap(runner.model)
        head = getattr(model, 'head', None)
        count = getattr(head, 'num_classes', None)
        is_plain = isinstance(model, ImageClassifier) and is_known(type(model)) and is_known(type(head))
        for split in ('train', 'val', 'test'):
            loop = getattr(runner, f'_{split}_loop')  # The public property would build a loop that is not in use.
            if not isinstance(loop, BaseLoop) or (dataset := getattr(loop.dataloader, 'dataset', None)) is None:
                continue
            check_files(dataset, f'{split}_dataloader')
            metrics = getattr(getattr(loop, 'evaluator', None), 'metrics', ())
            if is_plain and isinstance(count, int) and count > 1 and all(is_known(type(m)) for m in metrics):
                check_labels(dataset, f'{split}_dataloader', count)

    def before_train(self, runner: Runner) -> None:
        try_validation(runner)

    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        self.stepped = True


def _check_checkpoint_arguments(runner: Runner) -> None:
    """CheckpointHook takes any argument, and hands those that it does not know to the first save."""
    known = {*inspect.signature(runner.save_checkpoint).parameters}
    for hook in runner.hooks:
        if isinstance(hook, CheckpointHook) and is_known(type(hook)) and (unknown := set(hook.args) - known):
            raise SetupError(unknown_argument('default_hooks.checkpoint', CheckpointHook, min(unknown)))
