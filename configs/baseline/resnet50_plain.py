# The classic recipe: SGD for 90 epochs, crops and flips, no RandAugment, Mixup or label smoothing.
_base_ = [
    '../_base_/models/resnet50.py',
    '../_base_/datasets/imagenet.py',
    '../_base_/schedules/baseline.py',
]

model = dict(head=dict(loss=dict(_delete_=True, type='CrossEntropyLoss')), train_cfg=None)

train_pipeline = [
    dict(type='LoadResizedCrop', scale=224, interpolation='bicubic'),
    _base_.flip,
    dict(type='FastPackInputs'),
]
train_dataloader = dict(batch_size=32, dataset=dict(pipeline=train_pipeline))

train_cfg = dict(max_epochs=90, baseline_epochs=90, total_batch_size=256)
optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='SGD', lr=0.1, momentum=0.9, weight_decay=1e-4))
auto_scale_lr = dict(base_batch_size=256)

default_hooks = dict(param_scheduler=dict(schedule_epochs=90))
param_scheduler = [dict(type='MultiStepLR', milestones=[30, 60], gamma=0.1, end=90, by_epoch=True)]
