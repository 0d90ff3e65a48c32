_base_ = ['classifier.py']

model = dict(
    backbone=dict(type='VisionTransformer', arch='deit-small', img_size=224, patch_size=16, drop_path_rate=0.1),
    head=dict(type='VisionTransformerClsHead', in_channels=384),
    # A plain TruncNormal would be overwritten by Xavier weights in every MLP.
    init_cfg=dict(type='ViTTruncNormal', layer='Linear', std=0.02, bias=0.0),
)
