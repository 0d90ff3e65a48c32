# The Lanczos filter in place of the exact crop.
_base_ = ['../et/swin_t.py']

data_preprocessor = dict(low_freq_crop=False)
train_pipeline = [
    dict(type='LoadResizedCrop', scale=224, interpolation='bicubic'),
    _base_.flip,
    _base_.rand_augment,
    dict(type='LanczosLowFreqResize'),
    _base_.erasing,
    dict(type='FastPackInputs'),
]
train_dataloader = dict(dataset=dict(pipeline=train_pipeline))
