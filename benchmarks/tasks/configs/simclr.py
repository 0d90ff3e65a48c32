# SimCLR on a ResNet-18 at half its width, in views of 96 pixels. Nothing in it is mmet's.
default_scope = 'mmpretrain'
data_preprocessor = dict(
    type='SelfSupDataPreprocessor', mean=[123.675, 116.28, 103.53], std=[58.395, 57.12, 57.375], to_rgb=True
)
model = dict(
    type='SimCLR',
    backbone=dict(
        type='ResNet',
        depth=18,
        stem_channels=32,
        base_channels=32,
        num_stages=3,
        strides=(1, 2, 2),
        dilations=(1, 1, 1),
        out_indices=(2,),
    ),
    neck=dict(type='NonLinearNeck', in_channels=128, hid_channels=256, out_channels=64, norm_cfg=dict(type='BN1d')),
    head=dict(type='ContrastiveHead', loss=dict(type='CrossEntropyLoss'), temperature=0.2),
)

jitter = dict(type='ColorJitter', brightness=0.4, contrast=0.4, saturation=0.4)
view = [
    dict(type='RandomResizedCrop', scale=96, crop_ratio_range=(0.2, 1.0), backend='pillow'),
    dict(type='RandomFlip', prob=0.5),
    dict(type='RandomApply', transforms=[jitter], prob=0.8),
    dict(type='RandomGrayscale', prob=0.2, keep_channels=True, channel_weights=(0.114, 0.587, 0.2989)),
]
train_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='MultiView', num_views=2, transforms=[view]),
    dict(type='PackInputs'),
]
train_dataloader = dict(
    batch_size=64,
    drop_last=True,
    sampler=dict(type='DefaultSampler'),
    collate_fn=dict(type='default_collate'),
    dataset=dict(type='CustomDataset', data_prefix='train', pipeline=train_pipeline),
)

train_cfg = dict(type='EpochBasedTrainLoop', max_epochs=30)
optim_wrapper = dict(optimizer=dict(type='AdamW', lr=4e-3, weight_decay=0.05, fused=True))
param_scheduler = [
    dict(type='LinearLR', start_factor=0.01, end=1.5, convert_to_iter_based=True),
    dict(type='CosineAnnealingLR', begin=1.5, end=30, convert_to_iter_based=True),
]
default_hooks = dict(checkpoint=None)
