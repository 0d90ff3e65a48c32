_base_ = [
    '../_base_/models/resnet50.py',
    '../_base_/datasets/imagenet_lanczos.py',
    '../_base_/schedules/et++.py',
    '../_base_/optimizers/adamw.py',
]

train_dataloader = dict(batch_size=256)
