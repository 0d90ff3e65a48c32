# DeiT-S as the paper's authors ran it: a fourth size, and warm-up over the whole first stage.
_base_ = ['deit_s.py']

train_cfg = dict(
    curriculum=[
        dict(share=0.2, size=96),
        dict(share=0.4, size=160),
        dict(share=0.2, size=192),
        dict(share=0.2, size=224),
    ],
)
warmup = 40
param_scheduler = [
    dict(type='LinearLR', start_factor=1e-3, begin=0, end=warmup, by_epoch=True, convert_to_iter_based=True),
    dict(
        type='CosineAnnealingLR',
        eta_min=1e-6,
        begin=warmup,
        end=200,
        by_epoch=True,
        convert_to_iter_based=True,
    ),
]
