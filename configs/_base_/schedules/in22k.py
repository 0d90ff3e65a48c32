# 150 passes, 5 of them warm-up.
_base_ = ['baseline.py']

train_cfg = dict(max_epochs=150, baseline_epochs=150)

default_hooks = dict(param_scheduler=dict(schedule_epochs=150), checkpoint=dict(save_best=None))
param_scheduler = [
    dict(type='LinearLR', start_factor=1e-3, begin=0, end=5, by_epoch=True, convert_to_iter_based=True),
    dict(type='CosineAnnealingLR', eta_min=1e-6, begin=5, end=150, by_epoch=True, convert_to_iter_based=True),
]
