_base_ = ['classifier.py']

model = dict(
    backbone=dict(type='AdaptiveSwinTransformer', arch='tiny', img_size=224, drop_path_rate=0.2),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(in_channels=768),
    init_cfg=dict(type='TruncNormal', layer='Linear', std=0.02, bias=0.0),
)
