# mmet train custom/pretrained.py --data-root DIR --val-split 0.2, where DIR holds a folder for each class
_base_ = ['../_base_/custom_224px.py']

model = dict(
    type='ImageClassifier',
    # DINOv2-small (Apache 2.0). --pretrained NAME replaces the weights, and the architecture with them.
    backbone=dict(
        type='HubBackbone',
        model_name='vit_small_patch14_dinov2',
        img_size=224,
        dynamic_img_size=True,
        init_cfg=dict(type='PretrainedBackbone', checkpoint='facebook/dinov2-small'),
    ),
    head=dict(
        type='LinearClsHead',
        num_classes=10,  # Replaced by the count on disk.
        in_channels=384,
        loss=dict(type='LabelSmoothLoss', label_smooth_val=0.1, mode='original'),
    ),
)
custom_hooks = [dict(type='SolveHeadHook')]
model_core_share = 1.0

train_dataloader = dict(batch_size=32)
train_cfg = dict(max_epochs=2, total_batch_size=32)
optim_wrapper = dict(
    constructor='FineTuningOptimWrapperConstructor',
    optimizer=dict(lr=3e-4),
    paramwise_cfg=dict(stem_lr_mult=0.1, no_batch_norm_lr_mult=0.1),
)
param_scheduler = [dict(type='StagewiseCosineLR', warmup_share=0.1, eta_min=0.0, convert_to_iter_based=True)]
