"""Does MAE's HOG pre-training learn? A small ViT follows the shipped recipes at 112, on one core.

Its loss is set beside that of the best prediction that ignores the image. Then it is fine-tuned on a tenth of the
labels, beside the same model from scratch. Each side's LR is chosen on another tenth of the training images.
"""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from mmengine.hooks import Hook

from mmet.datasets.loading.loader import build_dataset
from mmet.engine.launch.isolation import isolated_run
from mmet.engine.launch.runner import build_runner
from mmet.functional import lanczos_resize
from mmet.models.mae.hog import hog_features

from ._sweep import best_lr
from ._timing import mean_and_spread
from .modes import WIDTH, Experiment, top1

SIZE = 112
VIT = dict(_delete_=True, embed_dims=WIDTH, num_layers=4, num_heads=4, feedforward_channels=2 * WIDTH)
_PROBED_IMAGES = 500


@dataclass
class StageLoss:
    """The loss on validation images, under fixed masks, at both ends of a stage.

    ``blind`` is that of the images' mean target at each position, which no prediction beats without looking.
    """

    before: float = 0.0
    after: float = 0.0
    blind: float = 0.0


class MAEExperiment(Experiment):
    """The configs of ``configs/mae/``, scaled down."""

    def pretrain(self, epochs: float) -> tuple[str, dict[int, StageLoss]]:
        """Return the checkpoint, and the losses of each size."""
        options = {
            'model.backbone': dict(arch=VIT, img_size=SIZE),
            'model.neck': dict(num_patches=49, embed_dim=WIDTH, decoder_embed_dim=WIDTH, decoder_depth=1),
            'model.neck.decoder_num_heads': 4,
        }
        runner = build_runner(self._config('mae/vit_b_hog.py', SIZE, epochs, options))
        unseen = build_dataset(self._config('mae/vit_b_finetune.py', SIZE, 1, {}).val_dataloader.dataset)
        chosen = range(0, len(unseen), max(len(unseen) // _PROBED_IMAGES, 1))
        probe = _Probe(torch.stack([unseen[index]['inputs'] for index in chosen]))
        runner.register_hook(probe)
        return self._train(runner), probe.losses

    def finetune(self, checkpoint: str | None, epochs: float, lr: float = 1e-3) -> Any:
        """Return the runner that has trained a ViT from ``checkpoint``, or from scratch."""
        options = {'model.backbone': dict(arch=VIT, img_size=SIZE), 'optim_wrapper.optimizer.lr': lr}
        return self._finetune('mae/vit_b_finetune.py', SIZE, epochs, options, checkpoint, self.data_root)


class _Probe(Hook):
    def __init__(self, images: torch.Tensor) -> None:
        self.images = images
        self.losses: dict[int, StageLoss] = {}

    def before_train(self, runner: Any) -> None:
        self.images = runner.model.data_preprocessor(dict(inputs=self.images))['inputs']
        self._measure(runner, 0)

    def after_train_iter(self, runner: Any, *args: Any, **kwargs: Any) -> None:
        self._measure(runner, runner.iter + 1)

    def _measure(self, runner: Any, steps: int) -> None:
        for stage in runner.train_loop.plan.stages:
            if steps not in (stage.first_step, stage.end_step):
                continue
            images, head = lanczos_resize(self.images, stage.size), runner.model.head
            with torch.no_grad(), torch.random.fork_rng():
                torch.manual_seed(0)
                prediction, mask = runner.model.reconstruct(images)
            loss = head.loss(prediction, images, mask).item()
            if steps == stage.first_step:
                blind = hog_features(images).mean(0).expand_as(prediction)
                self.losses[stage.size] = StageLoss(before=loss, blind=head.loss(blind, images, mask).item())
            else:
                self.losses[stage.size].after = loss


def few_labels(source: Path, target: Path, held_out: bool) -> Path:
    """Link a tenth of ``source``'s training images into ``target``, with its ``val/`` or else with another tenth."""
    for folder in sorted((source / 'train').glob('*/')):
        files = sorted(folder.iterdir())
        scored = files[5::10] if held_out else sorted((source / 'val' / folder.name).iterdir())
        for split, chosen in (('train', files[::10]), ('val', scored)):
            (target / split / folder.name).mkdir(parents=True)
            for file in chosen:
                (target / split / folder.name / file.name).symlink_to(file.resolve())
    return target


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.mae', description=__doc__)
    parser.add_argument('data_root', type=Path, help='holds train/<class>/ and val/<class>/')
    parser.add_argument('--epochs', type=float, default=16, help='equivalent epochs of the one pre-training')
    parser.add_argument('--finetune-epochs', type=float, default=30)
    parser.add_argument('--seeds', type=int, nargs='+', default=[0, 1, 2], help='of the fine-tuning')
    args = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        work_dir = Path(folder)
        checkpoint, losses = MAEExperiment(args.data_root, work_dir).pretrain(args.epochs)
        for size, loss in losses.items():
            print(f'Loss at {size}: {loss.before:.5f} to {loss.after:.5f}; blind, {loss.blind:.5f}', flush=True)
        held_out, reported = (few_labels(args.data_root, work_dir / str(held), held) for held in (True, False))

        def score(start: str | None, root: Path, lr: float, seed: int = 0) -> float:
            with isolated_run():
                return top1(MAEExperiment(root, work_dir, seed).finetune(start, args.finetune_epochs, lr))

        for name, start in (('Pre-trained', checkpoint), ('From scratch', None)):
            lr, sweep = best_lr(partial(score, start, held_out), 2e-3)
            scores = [score(start, reported, lr, seed) for seed in args.seeds]
            tried = ', '.join(f'{rate:g}: {value:.1f}' for rate, value in sweep.items())
            print(f'{name}: top-1 {mean_and_spread(scores)} at LR {lr:g} (held out, {tried})', flush=True)


if __name__ == '__main__':
    main()
