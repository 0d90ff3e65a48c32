# ImageNet-1K at 384. Testing warps the whole image to a square.
_base_ = ['imagenet.py']

train_pipeline = [
    dict(type='LoadResizedCrop', scale=384, interpolation='bicubic'),
    _base_.flip,
    _base_.rand_augment,
    _base_.erasing,
    dict(type='FastPackInputs'),
]
test_pipeline = [
    dict(type='LoadImage'),
    dict(type='Resize', scale=(384, 384), keep_ratio=False, backend='pillow', interpolation='bicubic'),
    dict(type='FastPackInputs'),
]

train_dataloader = dict(batch_size=16, dataset=dict(pipeline=train_pipeline))
val_dataloader = dict(batch_size=32, dataset=dict(pipeline=test_pipeline))
test_dataloader = val_dataloader
