# Pass --cfg-options model.backbone.init_cfg.checkpoint=PATH
_base_ = [
    '../_base_/models/convnext_b_finetune.py',
    '../_base_/datasets/imagenet.py',
    '../_base_/schedules/finetune_convnext.py',
]

train_dataloader = dict(batch_size=64)
