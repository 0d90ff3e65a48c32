# EfficientTrain++: 20%, 40% and 40% of 200 equivalent epochs at 96, 160 and 224.
_base_ = ['baseline.py']

train_cfg = dict(curriculum='et++', max_epochs=200)

# The authors' curve takes its length from the plan. `schedule_epochs` is for any stock scheduler beside it.
default_hooks = dict(param_scheduler=dict(schedule_epochs=200))
param_scheduler = [dict(type='StagewiseCosineLR', warmup_passes=20, eta_min=1e-6, convert_to_iter_based=True)]
