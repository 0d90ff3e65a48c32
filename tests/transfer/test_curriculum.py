"""``--curriculum`` on segmenters, detectors and models of several views, by the geometry of a drawn disc."""

import json
import sys
from itertools import groupby
from unittest import mock

import numpy as np
import pytest
import torch
from mmengine.hooks import Hook
from PIL import Image

from benchmarks.stock_families.drawn_data import write_images
from benchmarks.stock_families.dry_run import small_config
from mmet.cli import main
from mmet.engine.config.adapt import add_curriculum
from mmet.engine.config.flags import Flags
from mmet.engine.config.prepare import prepare
from mmet.engine.config.reading import load_config
from mmet.engine.launch.isolation import isolated_run
from mmet.engine.launch.runner import build_runner
from mmet.engine.planning import preview
from mmet.errors import SetupError
from tests.commands import REPO, run
from tests.engine.tiny import load, log_of
from tests.transfer import shapes, tiny

SEGMENTER = 'mmseg', 'fastscnn/fast_scnn_8xb4-160k_cityscapes-512x1024.py'
YOLOX = 'mmdet', 'yolox/yolox_nano_8xb8-300e_coco.py'


class Batches(Hook):
    """Keeps what the model is given in each step, after its data preprocessor."""

    def before_train(self, runner):
        self.seen = []
        runner.model.data_preprocessor.register_forward_hook(lambda _, args, data: self.seen.append(data))


def train(cfg, epochs=1.5):
    add_curriculum(cfg, 'et++', dict(max_epochs=epochs))
    with isolated_run():
        runner = build_runner(cfg)
        runner.register_hook(batches := Batches())
        runner.train()
    return runner, batches.seen


def mask_rcnn(root):
    cfg = small_config('mmdet', 'mask_rcnn/mask-rcnn_r50_fpn_1x_coco.py', root)
    cfg.model.backbone.update(depth=18, base_channels=8)
    tiny.shrink_heads(cfg.model, {})
    cfg.model.neck.in_channels = [8, 16, 32, 64]
    return cfg


def overlap(first, second):
    return (first & second).sum() / (first | second).sum()


def test_a_disc_lies_under_its_semantic_mask_and_the_padding_is_ignored(toolboxes, tmp_path):
    cfg = small_config(*SEGMENTER, write_images(tmp_path), side=128)
    pipeline = cfg.train_dataloader.dataset.pipeline
    pipeline[2:-1] = [dict(type='Resize', scale=(171, 128)), dict(type='RandomFlip', prob=0.5)]
    _, seen = train(cfg)
    assert [shape for shape, _ in groupby(data['inputs'].shape[2:] for data in seen)] == [
        (64, 128),
        (96, 192),
        (128, 256),
    ]
    for data in seen:
        for image, sample in zip(data['inputs'], data['data_samples']):
            mask, (height, width) = sample.gt_sem_seg.data[0], sample.img_shape
            assert mask.shape == image.shape[1:] and mask.unique().tolist() == [0, 1, 255]
            assert (mask != 255).sum() == height * width and overlap(mask == 1, image[0] > 0.3) > 0.93
            assert np.multiply(sample.scale_factor, (160, 120)) == pytest.approx((width, height))


@pytest.mark.parametrize('polygons', [False, True])
def test_a_disc_lies_under_its_box_and_its_instance_mask(toolboxes, tmp_path, polygons):
    cfg = mask_rcnn(write_images(tmp_path))
    cfg.train_dataloader.dataset.pipeline[1].poly2mask = not polygons
    cfg.train_dataloader.dataset.pipeline[2] = dict(type='Resize', scale=(280, 210), keep_ratio=True)
    cfg.model.data_preprocessor.pad_mask = True
    runner, seen = train(cfg)
    assert type(runner.train_dataloader.batch_sampler).__name__ == 'AspectRatioBatchSampler'
    assert sorted({data['inputs'].shape[2] for data in seen}) == [96, 160, 224]
    for data in seen:
        for image, sample in zip(data['inputs'], data['data_samples']):
            disc, truth = (image[0] > 0.3).numpy(), sample.gt_instances
            rows, columns = disc.nonzero()
            corners = [columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]
            assert truth.bboxes[0].tolist() == pytest.approx(corners, abs=2.5)
            assert overlap(truth.masks.to_ndarray()[0] > 0, disc) > 0.9
            assert np.multiply(sample.scale_factor, (160, 120)) == pytest.approx(sample.img_shape[::-1])


def test_yolox_resizes_within_the_stage_and_switches_its_pipeline_in_persistent_workers(toolboxes, tmp_path):
    cfg = small_config(*YOLOX, write_images(tmp_path), side=128)
    cfg.train_dataloader.update(num_workers=1, persistent_workers=True)
    cfg.model.data_preprocessor.batch_augments[0].update(interval=1, random_size_range=(192, 256))
    cfg.custom_hooks[0].num_last_epochs = 60
    runner, seen = train(cfg, epochs=3)
    stages = [step.size for step in map(_plan_of(runner).step, range(len(seen)))]
    for size, data in zip(stages, seen):
        assert 192 * size / 160 - 16 <= data['inputs'].shape[2] <= 256 * size / 160 + 16
    counts = [sum(len(sample.gt_instances) for sample in data['data_samples']) for data in seen]
    assert max(counts[:4]) > 2 and counts[-2:] == [2, 2] and runner.model.bbox_head.use_l1


def _plan_of(runner):
    return next(hook.plan for hook in runner.hooks if hasattr(hook, 'plan'))


def test_all_views_shrink_by_one_ratio_in_batches_of_the_configs_size(tmp_path):
    cfg = small_config(
        'mmpretrain', 'swav/swav_resnet50_8xb32-mcrop-coslr-200e_in1k-224px-96px.py', write_images(tmp_path)
    )
    cfg.model.backbone.update(depth=18, stem_channels=8, base_channels=8)
    cfg.model.neck.update(in_channels=64, hid_channels=16)
    cfg.custom_hooks[0].update(batch_size=2, queue_length=0)
    _, seen = train(cfg)
    views = [key for key, _ in groupby(sorted({view.shape[::3] for view in data['inputs']}) for data in seen)]
    assert views == [[(2, 32), (2, 96)], [(2, 64), (2, 160)], [(2, 96), (2, 224)]]


def test_a_batch_that_is_padded_back_up_or_an_image_shrunk_alone_is_refused(toolboxes, tmp_path, monkeypatch):
    cfg = small_config(*SEGMENTER, write_images(tmp_path), side=128)
    with monkeypatch.context() as patch, pytest.raises(SetupError, match='gets 128x256 images, against 128x256'):
        patch.setattr('mmet.engine.stock.preprocessors._SIZES', {})  # As for a preprocessor that mmet does not know.
        train(cfg)
    cfg = small_config(*SEGMENTER, tmp_path, side=128)
    cfg.train_dataloader.dataset.pipeline.insert(-1, dict(type='mmpretrain.LanczosLowFreqResize'))
    with pytest.raises(SetupError, match='without its targets'):
        train(cfg)


def test_a_size_that_only_the_smallest_images_fail_at_is_refused_before_the_first_step(toolboxes, tmp_path):
    cfg = small_config('mmdet', 'dino/dino-4scale_r50_8xb2-12e_coco.py', write_images(tmp_path))
    cfg.model.backbone.update(depth=18, base_channels=8)
    cfg.model.neck.in_channels, cfg.model.encoder.num_layers, cfg.model.decoder.num_layers = [16, 32, 64], 1, 1
    cfg.train_dataloader.dataset.pipeline[2:-1] = [dict(type='RandomCrop', crop_size=(224, 224))]
    for path in (tmp_path / 'images/class0/0.png', tmp_path / 'images/class1/3.png'):  # The others are 120x160.
        Image.open(path).resize((224, 224)).save(path)
    # At the first size, those have 85 tokens to choose the 100 queries from, and the two large ones have 193.
    with pytest.raises(SetupError, match='cannot take size 96 .*out of range.*min_size'):
        train(cfg)


@pytest.mark.parametrize(('radius', 'warned'), [(36, False), (6, True)])
def test_objects_that_vanish_at_the_first_size_get_a_warning(toolboxes, tmp_path, radius, warned):
    cfg = mask_rcnn(write_images(tmp_path, radius))
    cfg.train_dataloader.dataset.pipeline[2], cfg.log_level = dict(type='Resize', scale=(171, 128)), 'INFO'
    log = log_of(train(cfg, epochs=1)[0])
    assert ('100% of the 4 objects' in log and 'min_size=96' in log) == warned


@pytest.mark.parametrize(
    ('config', 'images', 'sizes'),
    [
        ('mmseg::pspnet/pspnet_r50-d8_4xb2-40k_cityscapes-512x1024.py', 2975, [224, 352, 512]),
        ('mmdet::yolox/yolox_s_8xb8-300e_coco.py', 117266, [288, 448, 640]),
        ('transfer/coco/cascade_mask_rcnn_swin_t_1x.py', 117266, [288, 448, 640]),
        ('transfer/ade20k/upernet_swin_t_160k.py', 20210, [224, 352, 512]),
        ('mmpretrain::simclr/simclr_resnet50_16xb256-coslr-200e_in1k.py', 1281167, [96, 160, 224]),
    ],
)
def test_a_plan_costs_two_thirds_of_the_config(toolboxes, capsys, config, images, sizes):
    assert main(['plan', config, '--curriculum', 'et++', '--dataset-size', str(images), '--json']) == 0
    plan = json.loads(capsys.readouterr().out)
    assert [stage['size'] for stage in plan['stages']] == sizes
    assert plan['compute_speedup'] == pytest.approx(1.5, rel=0.03)


@pytest.mark.parametrize('budget', [['--epochs', '30'], ['--cfg-options', 'train_cfg.max_epochs=30']])
@pytest.mark.parametrize('ranks', ['1', '4'])
def test_a_plan_counts_iterations_for_the_images_and_ranks_that_it_is_given(toolboxes, capsys, budget, ranks):
    config = 'mmseg::pspnet/pspnet_r50-d8_4xb2-40k_cityscapes-512x1024.py'
    given = ['--dataset-size', '2975', '--world-size', ranks, *budget]
    assert main(['plan', config, '--curriculum', 'et++', '--json', *given]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert plan['compute'] == pytest.approx(30, rel=0.01)
    assert plan['stages'][-1]['steps'] == pytest.approx(0.4 * 30 * 2975 / (2 * int(ranks)), rel=0.01)


def test_a_plan_reads_the_dataset_once(toolboxes, capsys, tmp_path):
    given = ['--data-root', str(shapes.write_ade20k(tmp_path)), '--epochs', '300', '--json']
    with mock.patch('mmet.engine.planning.preview.build_dataset', wraps=preview.build_dataset) as build:
        assert main(['plan', 'transfer/ade20k/upernet_swin_t_160k.py', '--curriculum', 'et++', *given]) == 0
    assert build.call_count == 1 and json.loads(capsys.readouterr().out)['compute'] == pytest.approx(300, rel=0.01)


@pytest.mark.parametrize(
    ('toolbox', 'config', 'curriculum', 'told'),
    [
        (*SEGMENTER, 'et++', True),
        (*YOLOX, 'et++', True),
        (*YOLOX, 'baseline', False),
        ('mmpretrain', 'simclr/simclr_resnet50_16xb256-coslr-200e_in1k.py', 'et++', False),
    ],
)
def test_the_flag_says_which_tasks_have_gained_nothing(toolboxes, tmp_path, toolbox, config, curriculum, told):
    changes = add_curriculum(small_config(toolbox, config, tmp_path), curriculum)
    assert any('Do not count on a gain' in change for change in changes) == told


@pytest.mark.parametrize('curriculum', [None, 'et++'])
@pytest.mark.parametrize('task', ['segmenter', 'detector'])
def test_muon_trains_the_backbone_of_a_stock_config_and_adamw_its_head(toolboxes, tmp_path, task, curriculum):
    root = write_images(tmp_path)
    cfg = small_config(*SEGMENTER, root, side=128) if task == 'segmenter' else mask_rcnn(root)
    cfg.dump(tmp_path / 'stock.py')
    flags = Flags(tmp_path / 'stock.py', optimizer='muon', curriculum=curriculum, epochs=2, no_validate=True)
    with isolated_run():
        runner = build_runner(prepare(flags, 'train')[0])
        runner.train()
    state, weights = runner.optim_wrapper.optimizer.state, dict(runner.model.named_parameters())
    by_muon = {name.split('.')[0] for name in weights if 'momentum_buffer' in state.get(weights[name], ())}
    assert by_muon == ({'backbone'} if task == 'segmenter' else {'backbone', 'neck'})
    assert all((weight in state) == weight.requires_grad and weight.isfinite().all() for weight in weights.values())


def test_yoloxs_switch_keeps_its_place_on_the_lr_curve(toolboxes):
    cfg = load_config('mmdet::yolox/yolox_s_8xb8-300e_coco.py', curriculum='et++')
    assert cfg.custom_hooks[0].num_last_epochs == 10  # 5% of 200 equivalent epochs, all at full size.
    assert cfg.train_cfg.max_epochs > 400 and cfg.default_hooks.param_scheduler.schedule_epochs == 300


def test_two_ranks_train_validate_and_resume_and_the_toolbox_loads_the_result_alone(toolboxes, tmp_path):
    cfg = tiny.shrink('ade20k/upernet_swin_t_160k')
    cfg.model.backbone.init_cfg, cfg.train_dataloader.batch_size = None, 2
    cfg.merge_from_dict({'train_cfg.max_iters': 6, 'train_cfg.val_interval': 6, 'default_hooks.checkpoint.interval': 3})
    cfg.dump(tmp_path / 'config.py')
    flags = [tmp_path / 'config.py', 2, '--curriculum', 'et++', '--data-root', shapes.write_ade20k(tmp_path / 'data')]
    run(REPO / 'tools/dist_train.sh', *flags, '--work-dir', tmp_path / 'whole')
    middle, *_, end = sorted((tmp_path / 'whole').glob('iter_*.pth'), key=lambda path: int(path.stem[5:]))
    run(REPO / 'tools/dist_train.sh', *flags, '--work-dir', tmp_path / 'again', '--resume', middle)
    torch.testing.assert_close(
        load(tmp_path / 'again' / end.name)['state_dict'], load(end)['state_dict'], rtol=0, atol=0
    )
    cfg.pop('custom_imports')
    cfg.dump(tmp_path / 'stock.py')
    script = (
        "import sys; sys.modules['mmet'] = None; from mmseg.apis import init_model; init_model(*sys.argv[1:], 'cpu')"
    )
    assert 'do not match' not in run(sys.executable, '-c', script, tmp_path / 'stock.py', end).stdout


def test_a_config_of_ones_own_on_a_toolboxs_base_trains(tmp_path):
    (tmp_path / 'own.py').write_text("_base_ = 'mmpretrain::simsiam/simsiam_resnet50_8xb32-coslr-100e_in1k.py'")
    cfg = small_config('mmpretrain', tmp_path / 'own.py', write_images(tmp_path), side=64)
    cfg.model.backbone.update(depth=18, stem_channels=64, base_channels=8)
    cfg.model.neck.in_channels = 64
    assert sorted({data['inputs'][0].shape[-1] for data in train(cfg)[1]}) == [32, 56]
