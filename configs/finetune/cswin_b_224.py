# Pass --cfg-options model.backbone.init_cfg.checkpoint=PATH
_base_ = [
    '../_base_/models/cswin_b.py',
    '../_base_/datasets/imagenet.py',
    '../_base_/schedules/finetune.py',
]

model = dict(
    backbone=dict(drop_path_rate=0.2, init_cfg=dict(type='PretrainedBackbone', checkpoint=None)),
    head=dict(init_cfg=dict(std=2e-5)),
    train_cfg=None,
)
train_dataloader = dict(batch_size=64)
