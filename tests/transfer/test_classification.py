"""Short runs of the classification configs, on generated sets in the published layouts."""

import torch
from scipy.io import savemat

from tests.transfer import shapes, tiny
from tests.weights.models import pretrain


def train(cfg, folder, *flags):
    cfg.train_dataloader.batch_size = 2
    cfg.train_cfg.update(max_epochs=2, total_batch_size=2, val_interval=2)
    cfg.dump(folder / 'config.py')
    tiny.mmet('train', folder / 'config.py', '--data-root', folder / 'data', '--work-dir', folder / 'run', *flags)
    assert 'accuracy/top1' in (folder / 'run' / 'history.jsonl').read_text()
    return torch.load(folder / 'run' / 'epoch_2.pth', weights_only=True)['state_dict']


def test_deit_is_fine_tuned_on_flowers(tmp_path):
    for number in range(1, 7):
        shapes.save(shapes.draw_scene(number)[0], tmp_path / 'data' / 'jpg' / f'image_{number:05d}.jpg')
    savemat(tmp_path / 'data' / 'imagelabels.mat', dict(labels=[1, 102] * 3))
    savemat(tmp_path / 'data' / 'setid.mat', dict(trnid=[1, 2], valid=[3, 4], tstid=[5, 6]))
    cfg = tiny.load('transfer/classification/deit_s_flowers102.py')
    cfg.model.backbone.arch = dict(tiny.VIT, feedforward_channels=tiny.WIDTH)
    cfg.model.head.in_channels = tiny.WIDTH
    source = pretrain(dict(cfg.model.backbone, init_cfg=None), tmp_path / 'deit.pth')

    state = train(cfg, tmp_path, '--cfg-options', f'model.backbone.init_cfg.checkpoint={tmp_path / "deit.pth"}')
    assert state['head.layers.head.bias'].shape == (102,)
    # Four AdamW steps of 1e-4 at most leave each weight near where the checkpoint put it.
    moved = max((state[f'backbone.{key}'] - tensor).abs().max() for key, tensor in source.state_dict().items())
    assert 0 < moved < 1e-3


def test_swin_is_trained_from_scratch_on_food(tmp_path):
    names = [f'{food}/{number}' for food in ('apple_pie', 'waffles') for number in range(2)]
    for seed, name in enumerate(names):
        shapes.save(shapes.draw_scene(seed)[0], tmp_path / 'data' / 'images' / f'{name}.jpg')
    (tmp_path / 'data' / 'meta').mkdir()
    for split in ('train', 'test'):
        (tmp_path / 'data' / 'meta' / f'{split}.txt').write_text('\n'.join(names))
    cfg = tiny.load('transfer/classification/swin_t_food101.py')
    cfg.model.backbone.arch = tiny.SWIN
    cfg.model.head.in_channels = 64
    assert train(cfg, tmp_path)['head.fc.bias'].shape == (101,)
