# mmet train configs/custom/swin_112px.py --data-root DIR, where DIR holds train/<class>/ and val/<class>/
_base_ = ['../_base_/custom_112px.py']

model = dict(
    type='ImageClassifier',
    # Three stages make a stride of 16, so the windows are 3, 5 and 7 at 48, 80 and 112.
    backbone=dict(
        type='AdaptiveSwinTransformer',
        arch=dict(embed_dims=32, depths=[1, 1, 2], num_heads=[1, 2, 4]),
        img_size=112,
        out_indices=(2,),
        drop_path_rate=0.0,
    ),
    neck=dict(type='GlobalAveragePooling'),
    head=dict(
        type='LinearClsHead',
        num_classes=10,  # Replaced by the count on disk.
        in_channels=128,
        loss=dict(type='LabelSmoothLoss', label_smooth_val=0.1, mode='original'),
    ),
    init_cfg=dict(type='TruncNormal', layer='Linear', std=0.02, bias=0.0),
)
optim_wrapper = dict(optimizer=dict(lr=1e-3), clip_grad=dict(max_norm=5.0))
