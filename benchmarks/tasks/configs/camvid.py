# Semantic FPN on three stages of a ResNet-18, on CamVid at half its size, in crops of 128. Nothing in it is mmet's.
default_scope = 'mmseg'
classes = ['sky', 'building', 'pole', 'road', 'pavement', 'tree', 'sign', 'fence', 'car', 'pedestrian', 'bicyclist']
norm = dict(type='BN')
model = dict(
    type='EncoderDecoder',
    data_preprocessor=dict(
        type='SegDataPreProcessor',
        mean=[123.675, 116.28, 103.53],
        std=[58.395, 57.12, 57.375],
        bgr_to_rgb=True,
        size=(128, 128),
        seg_pad_val=11,
    ),
    backbone=dict(type='ResNet', depth=18, num_stages=3, strides=(1, 2, 2), dilations=(1, 1, 1), out_indices=(0, 1, 2)),
    neck=dict(type='FPN', in_channels=[64, 128, 256], out_channels=48, num_outs=3),
    decode_head=dict(
        type='FPNHead',
        in_channels=[48] * 3,
        in_index=[0, 1, 2],
        feature_strides=[4, 8, 16],
        channels=32,
        num_classes=11,
        ignore_index=11,
        norm_cfg=norm,
    ),
    test_cfg=dict(mode='whole'),
)

data = dict(type='BaseSegDataset', metainfo=dict(classes=classes), ignore_index=11)
train_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='LoadAnnotations'),
    dict(type='RandomResize', scale=(240, 180), ratio_range=(0.9, 1.5), keep_ratio=True),
    dict(type='RandomCrop', crop_size=(128, 128)),
    dict(type='RandomFlip', prob=0.5),
    dict(type='PhotoMetricDistortion'),
    dict(type='PackSegInputs'),
]
test_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='Resize', scale=(288, 216), keep_ratio=True),
    dict(type='LoadAnnotations'),
    dict(type='PackSegInputs'),
]
train_dataloader = dict(
    batch_size=8,
    sampler=dict(type='InfiniteSampler'),
    dataset=dict(data, data_prefix=dict(img_path='images/train', seg_map_path='masks/train'), pipeline=train_pipeline),
)
val_dataloader = dict(
    batch_size=1,
    sampler=dict(type='DefaultSampler', shuffle=False),
    dataset=dict(data, data_prefix=dict(img_path='images/val', seg_map_path='masks/val'), pipeline=test_pipeline),
)
val_evaluator = dict(type='IoUMetric', ignore_index=11)
val_cfg = dict()

train_cfg = dict(type='IterBasedTrainLoop', max_iters=1000, val_interval=10**6)
optim_wrapper = dict(optimizer=dict(type='AdamW', lr=1e-3, weight_decay=0.05, fused=True))
param_scheduler = [
    dict(type='LinearLR', start_factor=0.01, by_epoch=False, end=30),
    dict(type='PolyLR', power=1.0, by_epoch=False, begin=30, end=1000),
]
log_processor = dict(by_epoch=False)
default_hooks = dict(checkpoint=None)
