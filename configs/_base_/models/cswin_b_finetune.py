# A pre-trained backbone under a new head that starts near zero, with no Mixup or CutMix.
_base_ = ['cswin_b.py']

model = dict(
    backbone=dict(drop_path_rate=0.2, init_cfg=dict(type='PretrainedBackbone', checkpoint=None)),
    head=dict(init_cfg=dict(std=2e-5)),
    train_cfg=None,
)
