# EfficientTrain++: 20%, 40% and 40% of 200 equivalent epochs at 96, 160 and 224.
_base_ = ['baseline.py']

train_cfg = dict(curriculum='et++', max_epochs=200)

default_hooks = dict(param_scheduler=dict(schedule_epochs=200))
warmup = 20 * (96 / 224) ** 2  # 20 passes at the first size, in equivalent epochs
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
