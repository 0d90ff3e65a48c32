_base_ = ['classifier.py']

model = dict(
    backbone=dict(type='CSWinTransformer', arch='tiny', drop_path_rate=0.2),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(in_channels=512),
)
