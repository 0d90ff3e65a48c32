# Pass --cfg-options model.backbone.init_cfg.checkpoint=PATH
_base_ = [
    '../_base_/models/cswin_b_finetune.py',
    '../_base_/datasets/imagenet_384.py',
    '../_base_/schedules/finetune.py',
]

train_cfg = dict(final_size=384)
