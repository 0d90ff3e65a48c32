_base_ = [
    '../_base_/models/cswin_b.py',
    '../_base_/datasets/imagenet_crop.py',
    '../_base_/schedules/et.py',
    '../_base_/optimizers/lamb.py',
    '../_base_/ema_9998.py',
]

optim_wrapper = dict(optimizer=dict(weight_decay=0.1))
train_dataloader = dict(batch_size=64)
