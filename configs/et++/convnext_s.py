_base_ = [
    '../_base_/models/convnext_s.py',
    '../_base_/datasets/imagenet_lanczos.py',
    '../_base_/schedules/et++_from160.py',
    '../_base_/optimizers/adamw_fp32.py',
    '../_base_/ema_9999.py',
]

train_dataloader = dict(batch_size=64)
