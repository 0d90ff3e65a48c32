_base_ = ['classifier.py']

model = dict(
    backbone=dict(type='ConvNeXt', arch='tiny', drop_path_rate=0.1, layer_scale_init_value=1e-6),
    head=dict(in_channels=768),
)
