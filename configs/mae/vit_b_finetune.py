# Pass --cfg-options model.backbone.init_cfg.checkpoint=PATH
_base_ = [
    '../_base_/models/classifier.py',
    '../_base_/datasets/imagenet.py',
    '../_base_/schedules/baseline.py',
    '../_base_/optimizers/adamw.py',
]

model = dict(
    backbone=dict(
        type='VisionTransformer',
        arch='base',
        img_size=224,
        patch_size=16,
        drop_path_rate=0.1,
        out_type='avg_featmap',
        final_norm=False,
        init_cfg=dict(type='PretrainedBackbone', checkpoint=None),
    ),
    head=dict(in_channels=768, init_cfg=dict(std=2e-5)),
)

train_cfg = dict(max_epochs=100, baseline_epochs=100, total_batch_size=1024)
optim_wrapper = dict(
    optimizer=dict(lr=2e-3),
    constructor='LearningRateDecayOptimWrapperConstructor',
    paramwise_cfg=dict(layer_decay_rate=0.65),
)
auto_scale_lr = dict(base_batch_size=1024)

default_hooks = dict(param_scheduler=dict(schedule_epochs=100))
param_scheduler = [
    dict(type='LinearLR', start_factor=1e-4, begin=0, end=5, by_epoch=True, convert_to_iter_based=True),
    dict(type='CosineAnnealingLR', eta_min=1e-6, begin=5, end=100, by_epoch=True, convert_to_iter_based=True),
]
