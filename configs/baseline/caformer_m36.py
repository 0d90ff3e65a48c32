_base_ = [
    '../_base_/models/caformer_m36.py',
    '../_base_/datasets/imagenet.py',
    '../_base_/schedules/baseline.py',
    '../_base_/optimizers/lamb.py',
]

train_dataloader = dict(batch_size=64)
