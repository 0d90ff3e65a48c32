_base_ = [
    '../_base_/models/swin_b.py',
    '../_base_/datasets/imagenet_512.py',
    '../_base_/schedules/et++.py',
    '../_base_/optimizers/adamw_clip.py',
]

model = dict(backbone=dict(img_size=512, window_size=16))
train_cfg = dict(final_size=512)

train_pipeline = [
    dict(type='LoadResizedCrop', scale=512, interpolation='bicubic'),
    _base_.flip,
    _base_.rand_augment,
    dict(type='LanczosLowFreqResize'),
    _base_.erasing,
    dict(type='FastPackInputs'),
]
train_dataloader = dict(dataset=dict(pipeline=train_pipeline))

warmup = 20 * (96 / 512) ** 2
param_scheduler = [
    dict(type='LinearLR', start_factor=1e-3, begin=0, end=warmup, by_epoch=True, convert_to_iter_based=True),
    dict(
        type='CosineAnnealingLR',
        eta_min=1e-6,
        begin=warmup,
        end=200,
        by_epoch=True,
        convert_to_iter_based=True,
    ),
]
