_base_ = ['convnext_l_baseline.py']

train_cfg = dict(curriculum='et++', max_epochs=100, min_size=160)

# The filter goes between RandAugment and erasing.
train_pipeline = [*_base_.train_pipeline[:3], dict(type='LanczosLowFreqResize'), *_base_.train_pipeline[3:]]
train_dataloader = dict(dataset=dict(pipeline=train_pipeline))

default_hooks = dict(param_scheduler=dict(schedule_epochs=100))
param_scheduler = [dict(type='StagewiseCosineLR', warmup_passes=5, eta_min=1e-6, convert_to_iter_based=True)]
