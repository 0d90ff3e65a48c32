_base_ = ['classifier.py']

# It starts as torchvision's does: every norm at 1, and the classifier as torch draws it.
model = dict(
    backbone=dict(type='ResNet', depth=50, out_indices=(3,), style='pytorch', zero_init_residual=False),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(in_channels=2048, init_cfg=None),
)
