# EfficientTrain++ for 100 equivalent epochs, with the full 20 passes of warm-up.
_base_ = ['et++.py']

train_cfg = dict(max_epochs=100)

default_hooks = dict(param_scheduler=dict(schedule_epochs=100))
param_scheduler = _base_.param_scheduler
param_scheduler[1].end = 100
