# MAE with HOG targets, for 400 equivalent epochs of EfficientTrain++.
_base_ = [
    '../_base_/models/mae_vit_b.py',
    '../_base_/datasets/imagenet.py',
    '../_base_/schedules/et++.py',
    '../_base_/optimizers/adamw.py',
]

train_pipeline = [
    dict(type='LoadResizedCrop', scale=224, crop_ratio_range=(0.2, 1.0), interpolation='bicubic'),
    _base_.flip,
    dict(type='LanczosLowFreqResize'),
    dict(type='FastPackInputs'),
]
train_dataloader = dict(dataset=dict(with_label=False, pipeline=train_pipeline))
val_cfg = val_dataloader = val_evaluator = None
test_cfg = test_dataloader = test_evaluator = None

train_cfg = dict(max_epochs=400, baseline_epochs=1600)
optim_wrapper = dict(
    optimizer=dict(lr=2.4e-3, betas=(0.9, 0.95)),
    paramwise_cfg=dict(custom_keys=dict(mask_token=dict(decay_mult=0.0))),
)

default_hooks = dict(param_scheduler=dict(schedule_epochs=400), checkpoint=dict(save_best=None))
param_scheduler = [
    dict(type='StagewiseCosineLR', warmup_passes=40, start_factor=1e-4, eta_min=0.0, convert_to_iter_based=True)
]
