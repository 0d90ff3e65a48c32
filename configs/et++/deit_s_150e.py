_base_ = [
    '../_base_/models/deit_s.py',
    '../_base_/datasets/imagenet_lanczos.py',
    '../_base_/schedules/et++_150e.py',
    '../_base_/optimizers/adamw_clip.py',
]

# Below 200 equivalent epochs, the drop-path rate shrinks in proportion.
model = dict(backbone=dict(drop_path_rate=0.075))
train_dataloader = dict(batch_size=256)
