_base_ = ['../_base_/mmseg.py', 'mmseg::vit/vit_deit-s16_upernet_8xb2-80k_ade20k-512x512.py']

model = dict(
    pretrained=None,
    # DeiT's patch embedding has a bias, which mmseg's ViT lacks by default.
    backbone=dict(patch_bias=True, init_cfg=dict(type='PretrainedBackbone', checkpoint=None)),
)

train_cfg = dict(type='SeekingIterBasedTrainLoop')
default_hooks = dict(checkpoint=dict(type='SafeCheckpointHook'))
tta_pipeline = _base_.multi_scale_pipeline
