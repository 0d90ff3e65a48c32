# RandAugment at magnitude 1 for the first 150 passes, and at 9 from there.
_base_ = ['../baseline/deit_s.py']

train_cfg = dict(
    curriculum=[dict(share=0.5, size=224, magnitude=1), dict(share=0.5, size=224)], share_of='passes', ramp=False
)
