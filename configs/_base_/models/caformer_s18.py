_base_ = ['classifier.py']

model = dict(
    backbone=dict(type='CAFormer', arch='s18', drop_path_rate=0.15),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(type='MetaFormerClsHead', in_channels=512),
)
