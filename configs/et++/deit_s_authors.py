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
param_scheduler = [dict(type='StagewiseCosineLR', warmup_share=0.2, eta_min=1e-6, convert_to_iter_based=True)]
