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
custom_hooks = [dict(type='SolveHeadHook'), dict(type='FrozenBatchNormHook')]
model_core_share = 1.0  # The loader has little to do.

train_pipeline = [
    dict(type='LoadLowFreqResizedCrop', final_size=224, crop_ratio_range=(0.6, 1.0), cache_mb=1024),
    dict(type='FastRandomFlip', prob=0.5),
    dict(type='FastPackInputs'),
]
train_dataloader = dict(batch_size=32, dataset=dict(pipeline=train_pipeline))
train_cfg = dict(curriculum='baseline', max_epochs=4, total_batch_size=32)

# LAMB moves each tensor by a share of its own norm, so one LR suits weights of any scale.
optim_wrapper = dict(
    _delete_=True,
    type='AmpOptimWrapper',
    optimizer=dict(type='Lamb', lr=5e-4, weight_decay=0.0, always_adapt=True),
    constructor='FineTuningOptimWrapperConstructor',
    paramwise_cfg=dict(stem_lr_mult=0.1),
)
auto_scale_lr = dict(base_batch_size=32)
param_scheduler = [dict(type='StagewiseCosineLR', warmup_share=0.1, eta_min=0.0, convert_to_iter_based=True)]
