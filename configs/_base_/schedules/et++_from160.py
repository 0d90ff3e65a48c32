# EfficientTrain++ for ConvNeXt, which starts at 160 in place of 96.
_base_ = ['et++.py']

train_cfg = dict(min_size=160)

warmup = 20 * (160 / 224) ** 2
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
