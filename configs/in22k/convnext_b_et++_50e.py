_base_ = ['convnext_b_et++_100e.py']

train_cfg = dict(max_epochs=50)
default_hooks = dict(param_scheduler=dict(schedule_epochs=50))
