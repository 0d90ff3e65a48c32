_base_ = [
    '../_base_/models/cswin_b.py',
    '../_base_/datasets/imagenet22k.py',
    '../_base_/schedules/in22k.py',
    '../_base_/optimizers/adamw.py',
]

model = dict(backbone=dict(drop_path_rate=0.2), head=dict(num_classes=19167))
optim_wrapper = dict(optimizer=dict(lr=2e-3))
train_dataloader = dict(batch_size=64)
