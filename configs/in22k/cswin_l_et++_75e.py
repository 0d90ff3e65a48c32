_base_ = ['cswin_l_et++_100e.py']

train_cfg = dict(max_epochs=75)

default_hooks = dict(param_scheduler=dict(schedule_epochs=75))
param_scheduler = [
    dict(
        type='LinearLR',
        start_factor=1e-3,
        begin=0,
        end=_base_.warmup,
        by_epoch=True,
        convert_to_iter_based=True,
    ),
    dict(
        type='CosineAnnealingLR',
        eta_min=1e-6,
        begin=_base_.warmup,
        end=75,
        by_epoch=True,
        convert_to_iter_based=True,
    ),
]
