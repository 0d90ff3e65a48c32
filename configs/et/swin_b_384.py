_base_ = [
    '../_base_/models/swin_b.py',
    '../_base_/datasets/imagenet_384.py',
    '../_base_/schedules/et.py',
    '../_base_/optimizers/adamw_clip.py',
]

model = dict(backbone=dict(img_size=384, window_size=12))
train_cfg = dict(final_size=384)
data_preprocessor = dict(low_freq_crop=True)
