"""The config of the stored runs on a folder of images. A released commit ran it, so it must not change."""

custom_imports = dict(imports=['mmet', 'tests.engine.tiny'])
default_scope = 'mmpretrain'
randomness = dict(seed=1)
data_preprocessor = dict(num_classes=2, mean=[100.0] * 3, std=[50.0] * 3, to_rgb=True)
model = dict(
    type='ImageClassifier',
    backbone=dict(type='ResNet', depth=18, stem_channels=4, base_channels=4, num_stages=1, strides=[1], dilations=[1]),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(type='LinearClsHead', num_classes=2, in_channels=4),
)
model['backbone'].update(out_indices=[0], norm_cfg=dict(type='GN', num_groups=1))
loading = [dict(type='LoadImage'), dict(type='Resize', scale=32, backend='pillow')]
train_dataloader = dict(
    batch_size=4,
    sampler=dict(type='DefaultSampler', shuffle=True),
    dataset=dict(type='CustomDataset', pipeline=[*loading, dict(type='LanczosLowFreqResize'), dict(type='PackInputs')]),
)
train_dataloader['dataset']['data_prefix'] = 'data/train'
train_cfg = dict(type='CurriculumTrainLoop', curriculum=[(0.5, 16), (0.5, 32)], final_size=32, max_epochs=8)
optim_wrapper = dict(optimizer=dict(type='SGD', lr=0.1, momentum=0.9))
param_scheduler = [dict(type='CosineAnnealingLR', convert_to_iter_based=True)]
default_hooks = dict(
    param_scheduler=dict(type='CurriculumParamSchedulerHook'),
    checkpoint=dict(type='CheckpointHook', interval=1, max_keep_ckpts=1, save_best='auto'),
)
val_dataloader = dict(
    batch_size=4,
    sampler=dict(type='DefaultSampler', shuffle=False),
    dataset=dict(type='CustomDataset', data_prefix='data/val', pipeline=[*loading, dict(type='PackInputs')]),
)
val_evaluator = dict(type='Accuracy')
val_cfg = dict()
