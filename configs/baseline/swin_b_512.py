_base_ = [
    '../_base_/models/swin_b.py',
    '../_base_/datasets/imagenet_512.py',
    '../_base_/schedules/baseline.py',
    '../_base_/optimizers/adamw_clip.py',
]

model = dict(backbone=dict(img_size=512, window_size=16))
train_cfg = dict(final_size=512)
