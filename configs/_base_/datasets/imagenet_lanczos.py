# EfficientTrain++: augment at the final size, then keep the low frequencies.
_base_ = ['imagenet.py']

train_pipeline = [
    dict(type='LoadResizedCrop', scale=224, interpolation='bicubic'),
    _base_.flip,
    _base_.rand_augment,
    dict(type='LanczosLowFreqResize'),
    _base_.erasing,
    dict(type='FastPackInputs'),
]
train_dataloader = dict(dataset=dict(pipeline=train_pipeline))
