_base_ = [
    '../_base_/models/caformer_s18.py',
    '../_base_/datasets/imagenet.py',
    '../_base_/schedules/baseline.py',
    '../_base_/optimizers/lamb.py',
]
