_base_ = [
    '../_base_/models/cswin_s.py',
    '../_base_/datasets/imagenet_lanczos.py',
    '../_base_/schedules/et++.py',
    '../_base_/optimizers/adamw.py',
    '../_base_/ema_9999.py',
]

train_dataloader = dict(batch_size=64)
