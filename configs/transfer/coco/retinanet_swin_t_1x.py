_base_ = ['../_base_/mmdet.py', 'mmdet::retinanet/retinanet_r50_fpn_1x_coco.py']

custom_imports = dict(imports='mmet')
default_hooks = dict(checkpoint=dict(type='SafeCheckpointHook'))

model = dict(
    backbone=dict(_base_.swin_t, _delete_=True, out_indices=(1, 2, 3)),
    neck=dict(in_channels=[192, 384, 768], start_level=0),
)
optim_wrapper = dict(_base_.adamw, _delete_=True)
