_base_ = [
    '../_base_/models/pvt_m.py',
    '../_base_/datasets/imagenet_lanczos.py',
    '../_base_/schedules/et++.py',
    '../_base_/optimizers/adamw_clip.py',
]
