_base_ = ['swin_b.py']

model = dict(backbone=dict(img_size=512, window_size=16))
