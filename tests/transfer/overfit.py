"""Show that a detector or a segmenter learns, by overfitting four generated images. Not run by pytest.

Usage: ``python -m tests.transfer.overfit coco/cascade_mask_rcnn_swin_t_1x [--steps 300] [--seed 0]``
"""

import argparse
import tempfile
from pathlib import Path

from mmet.engine.config.data_root import use_data_root
from mmet.engine.launch.runner import build_runner
from tests.transfer import shapes, tiny


def overfit(name, steps, seed, folder):
    """Return the metrics on the training images, before the first step and after the last."""
    images = shapes.write_folders(folder / 'images')
    checkpoint = tiny.pretrain('deit_s' if 'deit' in name else 'swin_t', images, folder / 'pretrain')
    cfg = tiny.shrink(name)
    tiny.set_length(cfg, steps, interval=steps)
    use_data_root(cfg, (shapes.write_coco if 'coco' in name else shapes.write_ade20k)(folder / 'data'))
    cfg.model.backbone.init_cfg.checkpoint = str(checkpoint)
    cfg.optim_wrapper.optimizer.lr = 2e-3
    cfg.param_scheduler = [
        dict(type='LinearLR', start_factor=0.1, by_epoch=False, end=10),
        dict(type='CosineAnnealingLR', by_epoch=False, begin=10, end=steps),
    ]
    cfg.merge_from_dict(dict(work_dir=str(folder / 'run'), randomness=dict(seed=seed)))
    runner = build_runner(cfg)
    runner.model.init_weights()
    before = runner.val()
    runner.train()
    return before, runner.val()


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('name', help='a config under configs/transfer/, without .py')
    parser.add_argument('--steps', type=int, default=300)
    parser.add_argument('--seed', type=int, default=0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        first, last = overfit(args.name, args.steps, args.seed, Path(scratch))
    for metric in (key for key in last if key.endswith(('_mAP', 'mIoU'))):
        print(f'{metric}: {first[metric]:.4g} before, {last[metric]:.4g} after {args.steps} steps')
