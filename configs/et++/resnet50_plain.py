_base_ = ['../baseline/resnet50_plain.py']

# Two thirds of the budget. The learning rate still falls at one third and two thirds of the run.
train_cfg = dict(curriculum='et++', max_epochs=60)

train_pipeline = [
    dict(type='LoadResizedCrop', scale=224, interpolation='bicubic'),
    _base_.flip,
    dict(type='LanczosLowFreqResize'),
    dict(type='FastPackInputs'),
]
train_dataloader = dict(dataset=dict(pipeline=train_pipeline))
