# EfficientTrain++ for 150 equivalent epochs.
_base_ = ['et++.py']

train_cfg = dict(max_epochs=150)
default_hooks = dict(param_scheduler=dict(schedule_epochs=150))
