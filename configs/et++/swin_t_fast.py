# Decodes and crops straight to B×B, so that augmentation runs at B. The paper augments at 224.
_base_ = ['swin_t.py']

train_pipeline = [
    dict(type='LoadLowFreqResizedCrop', final_size=224),
    _base_.flip,
    _base_.rand_augment,
    _base_.erasing,
    dict(type='FastPackInputs'),
]
train_dataloader = dict(dataset=dict(pipeline=train_pipeline))
