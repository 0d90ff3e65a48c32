# mmet train configs/custom/swin_t_224px.py --data-root DIR, where DIR holds train/<class>/ and val/<class>/
_base_ = ['../_base_/models/swin_t.py', '../_base_/custom_224px.py']

model = dict(train_cfg=None)  # No Mixup or CutMix, which need a longer run.
optim_wrapper = dict(optimizer=dict(lr=2.5e-4))
