_base_ = [
    '../_base_/models/pvt_t.py',
    '../_base_/datasets/imagenet.py',
    '../_base_/schedules/baseline.py',
    '../_base_/optimizers/adamw_clip.py',
]

train_dataloader = dict(batch_size=256)
