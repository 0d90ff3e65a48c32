# A folder of some thousands of images at 224 pixels, on one GPU: all but the model.
_base_ = ['custom_112px.py']

train_pipeline, test_pipeline = _base_.train_pipeline, _base_.test_pipeline
train_pipeline[0].final_size = test_pipeline[2].crop_size = 224
test_pipeline[1].scale = 256

train_dataloader = dict(num_workers=8, pin_memory=True, dataset=dict(pipeline=train_pipeline))
val_dataloader = dict(num_workers=4, pin_memory=True, persistent_workers=True, dataset=dict(pipeline=test_pipeline))
test_dataloader = val_dataloader

# A step has 64 images whatever `train_dataloader.batch_size` is, so 5,000 images give about 10,000 steps.
train_cfg = dict(max_epochs=60, final_size=224, total_batch_size=64, baseline_epochs=None)
optim_wrapper = dict(
    type='AmpOptimWrapper',
    optimizer=dict(lr=5e-4),
    paramwise_cfg=dict(flat_decay_mult=0.0),
    clip_grad=dict(max_norm=5.0),
)
default_hooks = dict(param_scheduler=dict(schedule_epochs=None))
param_scheduler = [dict(type='StagewiseCosineLR', warmup_share=0.05, eta_min=1e-6, convert_to_iter_based=True)]
