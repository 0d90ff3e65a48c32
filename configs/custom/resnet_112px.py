# mmet train configs/custom/resnet_112px.py --data-root DIR, where DIR holds train/<class>/ and val/<class>/
_base_ = ['../_base_/custom_112px.py']

model = dict(
    type='ImageClassifier',
    # ResNet-18 at a quarter of its width, without its last stage.
    backbone=dict(
        type='ResNet',
        depth=18,
        stem_channels=16,
        base_channels=16,
        num_stages=3,
        strides=(1, 2, 2),
        dilations=(1, 1, 1),
        out_indices=(2,),
    ),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(
        type='LinearClsHead',
        num_classes=10,  # Replaced by the count on disk.
        in_channels=64,
        loss=dict(type='LabelSmoothLoss', label_smooth_val=0.1, mode='original'),
    ),
)
