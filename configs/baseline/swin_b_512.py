_base_ = [
    '../_base_/models/swin_b_512.py',
    '../_base_/datasets/imagenet_512.py',
    '../_base_/schedules/baseline.py',
    '../_base_/optimizers/adamw_clip.py',
]

train_cfg = dict(final_size=512)
