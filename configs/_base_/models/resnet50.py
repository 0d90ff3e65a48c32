_base_ = ['classifier.py']

model = dict(
    backbone=dict(type='ResNet', depth=50, out_indices=(3,), style='pytorch'),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(in_channels=2048),
)
