_base_ = ['upernet_swin_t_160k.py']

train_cfg = dict(max_iters=80000, val_interval=8000)
param_scheduler = [_base_.param_scheduler[0], dict(_base_.param_scheduler[1], end=80000)]
default_hooks = dict(checkpoint=dict(interval=8000))
