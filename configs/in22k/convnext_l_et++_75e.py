_base_ = ['convnext_l_et++_100e.py']

train_cfg = dict(max_epochs=75)
default_hooks = dict(param_scheduler=dict(schedule_epochs=75))
