# ImageNet-1K at 512. Testing takes the whole short side.
_base_ = ['imagenet.py']

train_pipeline = [
    dict(type='LoadResizedCrop', scale=512, interpolation='bicubic'),
    _base_.flip,
    _base_.rand_augment,
    _base_.erasing,
    dict(type='FastPackInputs'),
]
test_pipeline = [
    dict(type='LoadImage'),
    dict(type='ResizeEdge', scale=512, edge='short', backend='pillow', interpolation='bicubic'),
    dict(type='CenterCrop', crop_size=512),
    dict(type='FastPackInputs'),
]

train_dataloader = dict(batch_size=8, dataset=dict(pipeline=train_pipeline))
val_dataloader = dict(batch_size=16, dataset=dict(pipeline=test_pipeline))
test_dataloader = val_dataloader
