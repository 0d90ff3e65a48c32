# 150 passes, 5 of them warm-up.
_base_ = ['baseline.py']

train_cfg = dict(max_epochs=150, baseline_epochs=150)

default_hooks = dict(param_scheduler=dict(schedule_epochs=150), checkpoint=dict(save_best=None))
param_scheduler = _base_.param_scheduler
param_scheduler[0].end = param_scheduler[1].begin = 5
param_scheduler[1].end = 150
