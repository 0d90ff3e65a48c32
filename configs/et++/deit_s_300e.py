_base_ = [
    '../_base_/models/deit_s.py',
    '../_base_/datasets/imagenet_lanczos.py',
    '../_base_/schedules/et++_300e.py',
    '../_base_/optimizers/adamw_clip.py',
]

train_dataloader = dict(batch_size=256)
