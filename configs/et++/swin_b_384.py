_base_ = [
    '../_base_/models/swin_b_384.py',
    '../_base_/datasets/imagenet_384.py',
    '../_base_/schedules/et++.py',
    '../_base_/optimizers/adamw_clip.py',
]

train_cfg = dict(final_size=384)

# The filter goes between RandAugment and erasing.
train_pipeline = [*_base_.train_pipeline[:3], dict(type='LanczosLowFreqResize'), *_base_.train_pipeline[3:]]
train_dataloader = dict(dataset=dict(pipeline=train_pipeline))
