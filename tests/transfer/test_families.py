"""Stock families of each toolbox train through all stages, or are refused for their real reason."""

import pytest

from benchmarks.stock_families.__main__ import format_counts, read_rows
from benchmarks.stock_families.dry_run import dry_run
from tests.commands import REPO

SEGMENTERS = [
    'bisenetv2/bisenetv2_fcn_4xb4-160k_cityscapes-1024x1024.py',
    'cgnet/cgnet_fcn_4xb8-60k_cityscapes-512x1024.py',
    'ddrnet/ddrnet_23-slim_in1k-pre_2xb6-120k_cityscapes-1024x1024.py',
    'deeplabv3plus/deeplabv3plus_r18-d8_4xb2-80k_cityscapes-512x1024.py',
    'erfnet/erfnet_fcn_4xb4-160k_cityscapes-512x1024.py',
    'fastscnn/fast_scnn_8xb4-160k_cityscapes-512x1024.py',
    'stdc/stdc1_4xb12-80k_cityscapes-512x1024.py',
    'pidnet/pidnet-s_2xb6-120k_1024x1024-cityscapes.py',
    'pspnet/pspnet_r18-d8_4xb4-80k_potsdam-512x512.py',
    'segformer/segformer_mit-b0_8xb2-160k_ade20k-512x512.py',
]
DETECTORS = [
    'atss/atss_r18_fpn_8xb8-amp-lsj-200e_coco.py',
    'centernet/centernet_r18_8xb16-crop512-140e_coco.py',
    'detr/detr_r18_8xb2-500e_coco.py',
    'fcos/fcos_r18_fpn_gn-head-center-normbbox-centeronreg-giou_8xb8-amp-lsj-200e_coco.py',
    'mask_rcnn/mask-rcnn_r18_fpn_8xb8-amp-lsj-200e_coco.py',
    'retinanet/retinanet_r18_fpn_1x_coco.py',
    'rpn/rpn_r50_fpn_1x_coco.py',
    'rtmdet/rtmdet-ins_tiny_8xb32-300e_coco.py',
    'yolo/yolov3_mobilenetv2_8xb24-320-300e_coco.py',
    'yolox/yolox_nano_8xb8-300e_coco.py',
]
NARROW = {'backbone.depth': 18, 'backbone.base_channels': 8, 'neck.in_channels': 64, 'neck.hid_channels': 16}
SEVERAL_VIEWS = [
    'byol/byol_resnet50_16xb256-coslr-200e_in1k.py',
    'mocov3/mocov3_resnet50_8xb512-amp-coslr-100e_in1k.py',
    'simclr/simclr_resnet50_16xb256-coslr-200e_in1k.py',
    'simsiam/simsiam_resnet50_8xb32-coslr-100e_in1k.py',
]


@pytest.mark.parametrize(
    ('toolbox', 'config'),
    [(name, config) for name, configs in dict(mmseg=SEGMENTERS, mmdet=DETECTORS).items() for config in configs],
)
def test_a_dense_family_trains_at_three_sizes(toolboxes, toolbox, config):
    check_trains(dry_run(toolbox, config, side=128))


@pytest.mark.parametrize('config', SEVERAL_VIEWS)
def test_a_family_of_several_views_trains_at_three_sizes(config):
    check_trains(dry_run('mmpretrain', config, side=128, options={f'model.{key}': NARROW[key] for key in NARROW}))


def check_trains(result):
    assert result['outcome'] == 'trains', result['note']
    assert len(set(result['note'].split(', '))) >= 3


@pytest.mark.parametrize(
    ('toolbox', 'config', 'cause'),
    [
        ('mmpretrain', 'beit/beit_beit-base-p16_8xb256-amp-coslr-300e_in1k.py', 'frozen tokenizer'),
        ('mmpretrain', 'spark/spark_sparse-resnet50_8xb512-amp-coslr-800e_in1k.py', 'fixed grid of patches'),
        ('mmdet', 'soft_teacher/soft-teacher_faster-rcnn_r50-caffe_fpn_180k_semi-0.1-coco.py', 'several branches'),
        ('mmdet', 'ssd/ssd300_coco.py', 'SSDNeck cannot take size'),
    ],
)
def test_a_family_that_cannot_shrink_is_refused_with_its_cause(toolboxes, toolbox, config, cause):
    result = dry_run(toolbox, config)
    assert result['outcome'] == 'refused' and cause in result['note']


def test_the_manual_has_the_counts_of_the_survey():
    counts = format_counts(read_rows(REPO / 'docs/stock-families.csv'))
    assert counts in (REPO / 'docs/other-tasks.md').read_text(encoding='utf-8')
