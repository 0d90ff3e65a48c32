_base_ = [
    '../_base_/models/caformer_s18.py',
    '../_base_/datasets/imagenet_crop.py',
    '../_base_/schedules/et.py',
    '../_base_/optimizers/lamb.py',
]
