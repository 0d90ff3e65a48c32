_base_ = [
    '../_base_/mmseg.py',
    'mmseg::swin/swin-tiny-patch4-window7-in1k-pre_upernet_8xb2-160k_ade20k-512x512.py',
]

checkpoint_file = None  # The base's address of a Swin.
model = dict(backbone=dict(init_cfg=dict(_delete_=True, type='PretrainedBackbone', checkpoint=None)))

train_cfg = dict(type='SeekingIterBasedTrainLoop')
default_hooks = dict(checkpoint=dict(type='SafeCheckpointHook'))
tta_pipeline = _base_.multi_scale_pipeline
