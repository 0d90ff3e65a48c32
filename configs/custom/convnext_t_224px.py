# mmet train configs/custom/convnext_t_224px.py --data-root DIR, where DIR holds train/<class>/ and val/<class>/
_base_ = ['../_base_/models/convnext_t.py', '../_base_/custom_224px.py']

model = dict(train_cfg=None)  # No Mixup or CutMix, which need a longer run.
train_cfg = dict(min_size=160)
