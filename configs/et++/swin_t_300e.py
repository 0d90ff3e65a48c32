_base_ = [
    '../_base_/models/swin_t.py',
    '../_base_/datasets/imagenet_lanczos.py',
    '../_base_/schedules/et++_300e.py',
    '../_base_/optimizers/adamw_clip.py',
]

# The drop-path rate is in proportion to the budget.
model = dict(backbone=dict(drop_path_rate=0.3))
