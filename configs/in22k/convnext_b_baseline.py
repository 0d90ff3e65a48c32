_base_ = [
    '../_base_/models/convnext_b.py',
    '../_base_/datasets/imagenet22k.py',
    '../_base_/schedules/in22k.py',
    '../_base_/optimizers/adamw_fp32.py',
]

model = dict(backbone=dict(drop_path_rate=0.1), head=dict(num_classes=19167))
train_dataloader = dict(batch_size=64)
