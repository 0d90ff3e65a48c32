# ImageNet's augmentation, at a low learning rate and a small batch.
_base_ = ['../../baseline/deit_s.py']

model = dict(backbone=dict(init_cfg=dict(type='PretrainedBackbone', checkpoint=None)))

train_cfg = dict(max_epochs=100, total_batch_size=256)
default_hooks = dict(param_scheduler=dict(schedule_epochs=100))
param_scheduler = [dict(_base_.param_scheduler[0], end=5), dict(_base_.param_scheduler[1], begin=5, end=100)]
optim_wrapper = dict(optimizer=dict(lr=1e-4))
auto_scale_lr = dict(base_batch_size=256)
train_dataloader = dict(batch_size=32)
