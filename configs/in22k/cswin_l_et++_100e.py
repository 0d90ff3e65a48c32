_base_ = ['cswin_l_baseline.py']

train_cfg = dict(curriculum='et++', max_epochs=100)

train_pipeline = [
    dict(type='LoadResizedCrop', scale=224, interpolation='bicubic'),
    _base_.flip,
    _base_.rand_augment,
    dict(type='LanczosLowFreqResize'),
    _base_.erasing,
    dict(type='FastPackInputs'),
]
train_dataloader = dict(dataset=dict(pipeline=train_pipeline))

default_hooks = dict(param_scheduler=dict(schedule_epochs=100))
warmup = 5 * (96 / 224) ** 2  # 5 passes at the first size, in equivalent epochs
param_scheduler = [
    dict(type='LinearLR', start_factor=1e-3, begin=0, end=warmup, by_epoch=True, convert_to_iter_based=True),
    dict(
        type='CosineAnnealingLR',
        eta_min=1e-6,
        begin=warmup,
        end=100,
        by_epoch=True,
        convert_to_iter_based=True,
    ),
]
