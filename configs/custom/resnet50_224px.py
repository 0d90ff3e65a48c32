# mmet train configs/custom/resnet50_224px.py --data-root DIR, where DIR holds train/<class>/ and val/<class>/
_base_ = ['../_base_/models/resnet50.py', '../_base_/custom_224px.py']

model = dict(train_cfg=None)  # No Mixup or CutMix, which need a longer run.
optim_wrapper = dict(optimizer=dict(lr=1e-3))
