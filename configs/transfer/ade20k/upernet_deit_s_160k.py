# mmseg's config of this name trains for 80,000 steps, so it is not the base.
_base_ = ['upernet_deit_s_80k.py']

train_cfg = dict(max_iters=160000, val_interval=16000)
param_scheduler = [_base_.param_scheduler[0], dict(_base_.param_scheduler[1], end=160000)]
default_hooks = dict(checkpoint=dict(interval=16000))
