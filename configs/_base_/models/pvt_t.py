_base_ = ['classifier.py']

model = dict(
    backbone=dict(
        type='PyramidVisionTransformerV1', arch='tiny', img_size=224, drop_path_rate=0.1, out_type='cls_token'
    ),
    head=dict(in_channels=512),
)
