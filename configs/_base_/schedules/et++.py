# EfficientTrain++: 20%, 40% and 40% of 200 equivalent epochs at 96, 160 and 224.
_base_ = ['baseline.py']

train_cfg = dict(curriculum='et++', max_epochs=200)

default_hooks = dict(param_scheduler=dict(schedule_epochs=200))
param_scheduler = _base_.param_scheduler
# Warm-up is 20 passes at the first size, in equivalent epochs.
param_scheduler[0].end = param_scheduler[1].begin = 20 * (96 / 224) ** 2
param_scheduler[1].end = 200
