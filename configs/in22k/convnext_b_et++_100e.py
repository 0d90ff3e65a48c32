_base_ = ['convnext_b_baseline.py']

train_cfg = dict(curriculum='et++', max_epochs=100, min_size=160)

# The filter goes between RandAugment and erasing.
train_pipeline = [*_base_.train_pipeline[:3], dict(type='LanczosLowFreqResize'), *_base_.train_pipeline[3:]]
train_dataloader = dict(dataset=dict(pipeline=train_pipeline))

default_hooks = dict(param_scheduler=dict(schedule_epochs=100))
param_scheduler = _base_.param_scheduler
# Warm-up is 5 passes at the first size, in equivalent epochs.
param_scheduler[0].end = param_scheduler[1].begin = 5 * (160 / 224) ** 2
param_scheduler[1].end = 100
