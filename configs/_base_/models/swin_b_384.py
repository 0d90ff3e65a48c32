_base_ = ['swin_b.py']

model = dict(backbone=dict(img_size=384, window_size=12))
