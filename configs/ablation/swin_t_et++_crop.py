# The exact crop in place of the Lanczos filter.
_base_ = [
    '../_base_/models/swin_t.py',
    '../_base_/datasets/imagenet_crop.py',
    '../_base_/schedules/et++.py',
    '../_base_/optimizers/adamw_clip.py',
]
