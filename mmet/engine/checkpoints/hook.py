"""Checkpoints that survive a kill, a full disk and current torch."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mmengine.dist import broadcast_object_list, is_main_process
from mmengine.fileio import LocalBackend, get_file_backend
from mmengine.hooks import CheckpointHook
from mmengine.registry import HOOKS

from mmet.engine.model_parts import unwrap
from mmet.errors import CheckpointError
from mmet.files import PARTIAL_SUFFIX, atomic_path, atomic_write

from .files import POINTER, STEP_TEMPLATE, list_checkpoints, newest_whole
from .finite import has_finite_weights, non_finite_weights
from .plain_data import make_plain

FORMAT_VERSION = 1


@HOOKS.register_module()
class SafeCheckpointHook(CheckpointHook):
    """`CheckpointHook`, with the same arguments, that never loses a good checkpoint. It suits any loop.

    A file is written under a hidden name and renamed when whole; only then does an old one go. It holds plain
    data, which ``torch.load(weights_only=True)`` opens. Non-finite weights are not saved. Resuming skips a
    damaged checkpoint, and a fresh run refuses a work directory that holds another's.
    """

    @classmethod
    def install(cls, runner: Any) -> SafeCheckpointHook:
        """Put this hook in the place of the runner's stock one, with its settings, and return it."""
        for hook in runner.hooks:
            if type(hook) is CheckpointHook:
                hook.__class__ = cls  # It has no state of its own to set up.
            if isinstance(hook, cls):
                return hook
            if isinstance(hook, CheckpointHook):
                runner.logger.warning(
                    f'{type(hook).__name__} is left as it is. For its checkpoints to survive a kill and to '
                    'resume under a curriculum, derive it from mmet.engine.SafeCheckpointHook.'
                )
        hook = cls(interval=-1, save_last=False)  # Checkpoints are off, but resuming and SIGTERM still work.
        runner.register_hook(hook)
        return hook

    def before_run(self, runner: Any) -> None:
        if not isinstance(runner.save_checkpoint, partial):
            runner.save_checkpoint = partial(_save_atomically, runner, runner.save_checkpoint)
        if runner._resume and runner._load_from is None and not runner._has_loaded:
            self._choose_checkpoint(runner)

    def after_load_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        meta = checkpoint.get('meta', {})
        meta.pop('config', None)  # Runner.resume would execute it.
        version = meta.get('mmet', {}).get('format_version', FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise CheckpointError(
                f'The checkpoint has format {version}, and this mmet reads up to {FORMAT_VERSION}. Upgrade mmet.'
            )
        if hasattr(runner._train_loop, 'note_checkpoint'):
            runner.train_loop.note_checkpoint(checkpoint)

    def before_train(self, runner: Any) -> None:
        folder = self._folder(runner)
        if runner.iter == 0:
            self._refuse_overwrite(runner, folder)
        if is_main_process():
            for leftover in folder.glob(f'.*.pth.*{PARTIAL_SUFFIX}'):
                leftover.unlink(missing_ok=True)
        super().before_train(runner)

    def before_save_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        state = runner.train_loop.state_dict() if hasattr(runner.train_loop, 'note_checkpoint') else {}
        checkpoint['meta']['mmet'] = dict(format_version=FORMAT_VERSION, **state)
        make_plain(checkpoint)

    def save_now(self, runner: Any) -> str:
        """Save between two steps, as ``iter_N.pth``, and return the path. Call it on all ranks."""
        meta = dict(epoch=runner.epoch, iter=runner.iter)
        self._save(runner, STEP_TEMPLATE.format(runner.iter), meta, whole=True)
        return self.last_ckpt

    def _save_checkpoint_with_step(self, runner: Any, step: int, meta: dict) -> None:
        self._save(runner, self.filename_tmpl.format(step), meta)

    def _save(self, runner: Any, name: str, meta: dict, whole: bool = False) -> None:
        hub = runner.message_hub
        # The checkpoint lists the files that are about to go, so a resume after a kill still removes them.
        kept = [*(old for old in hub.get_info('kept_checkpoints', []) if old != name), name]
        self.last_ckpt = self.file_backend.join_path(self.out_dir, name)
        hub.update_info_dict(dict(kept_checkpoints=kept, last_ckpt=self.last_ckpt))
        runner.save_checkpoint(
            self.out_dir,
            name,
            self.file_client_args,
            save_optimizer=whole or self.save_optimizer,
            save_param_scheduler=(whole and runner.param_schedulers is not None) or self.save_param_scheduler,
            meta=meta,
            by_epoch=self.by_epoch,
            backend_args=self.backend_args,
            **self.args,
        )
        if is_main_process():
            with atomic_write(Path(runner.work_dir) / POINTER) as file:
                file.write(os.fsencode(self.last_ckpt))
        if self.max_keep_ckpts > 0 and _loss_is_finite(runner):
            for old in kept[: -self.max_keep_ckpts]:
                self._remove(self.file_backend.join_path(self.out_dir, old))
            hub.update_info('kept_checkpoints', kept[-self.max_keep_ckpts :])

    def _save_best_checkpoint(self, runner: Any, metrics: dict) -> None:
        if not self.save_best:
            return
        # The stock method deletes the old best first. Hide it until the new one is whole.
        before = self._best_paths()
        self._set_best_paths(dict.fromkeys(before))
        super()._save_best_checkpoint(runner, metrics)
        after = {key: path or before[key] for key, path in self._best_paths().items()}
        self._set_best_paths(after)
        for key, old in before.items():
            if old is not None and old != after[key]:
                # By name: after a resume from a copied work directory, the saved path is the original's.
                self._remove(self.file_backend.join_path(self.out_dir, os.path.basename(old)))

    def _best_paths(self) -> dict[str | None, str | None]:
        return {None: self.best_ckpt_path} if len(self.key_indicators) == 1 else dict(self.best_ckpt_path_dict)

    def _set_best_paths(self, paths: dict[str | None, str | None]) -> None:
        if len(self.key_indicators) == 1:
            self.best_ckpt_path = paths[None]
        else:
            self.best_ckpt_path_dict = paths

    def _remove(self, path: str) -> None:
        if is_main_process() and self.file_backend.isfile(path):
            self.file_backend.remove(path)

    def _folder(self, runner: Any) -> Path:
        """Where checkpoints go. Valid up to `before_train`, which appends to ``out_dir``."""
        work_dir = Path(runner.work_dir)
        return work_dir if self.out_dir in (None, runner.work_dir) else Path(self.out_dir) / work_dir.name

    def _choose_checkpoint(self, runner: Any) -> None:
        if self.out_dir is not None and not _is_local(self.out_dir, self.backend_args):
            return  # An object store writes whole files, so the stock pointer is right.
        choice: list[Any] = [None]
        if is_main_process():
            paths = list_checkpoints(self._folder(runner), self.filename_tmpl)
            try:
                choice[0] = newest_whole(paths, Path(runner.work_dir) / POINTER, runner.logger.warning)
            except CheckpointError as error:
                choice[0] = error
        broadcast_object_list(choice)
        if isinstance(choice[0], CheckpointError):
            raise choice[0]
        if choice[0] is None:
            runner.logger.warning(f'There is no checkpoint to resume in {runner.work_dir}: starting afresh.')
            runner._has_loaded = True  # Or the Runner would follow a stale pointer.
        else:
            runner._load_from = str(choice[0])

    def _refuse_overwrite(self, runner: Any, folder: Path) -> None:
        if self.interval <= 0 and not self.save_last and not self.save_best:
            return
        others = list_checkpoints(folder, self.filename_tmpl)
        if not runner._resume:
            others += sorted(folder.glob('best_*.pth'))
        if others:
            raise CheckpointError(
                f'{folder} holds checkpoints of another run, such as {others[0].name}. Pass --resume to go on '
                'with it, or choose another --work-dir.'
            )


def _save_atomically(runner: Any, save: Callable, out_dir: str, filename: str, *args: Any, **kwargs: Any) -> None:
    """Stand in for ``runner.save_checkpoint``, which is ``save``."""
    if not is_main_process():
        return
    if not has_finite_weights(unwrap(runner.model)):
        raise non_finite_weights(runner.iter)
    if not _is_local(out_dir, kwargs.get('backend_args')):
        save(out_dir, filename, *args, **kwargs)
        return
    path = Path(out_dir) / filename
    try:
        with atomic_path(path) as hidden:
            save(str(hidden.parent), hidden.name, *args, **kwargs)
    except OSError as error:
        raise CheckpointError(
            f'Cannot write {path}: {error.strerror or error}. The earlier checkpoints are untouched: '
            'mend this, then --resume.'
        ) from error


def _is_local(folder: Any, backend_args: dict | None) -> bool:
    return isinstance(get_file_backend(str(folder), backend_args=backend_args), LocalBackend)


def _loss_is_finite(runner: Any) -> bool:
    """Under AMP, the weights can be finite and yet give no finite loss. They must not evict good ones."""
    loss = runner.message_hub.log_scalars.get('train/loss')
    return loss is None or math.isfinite(loss.current())
