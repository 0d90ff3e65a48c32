_base_ = ['resnet50_plain.py']

model = dict(backbone=dict(depth=18), head=dict(in_channels=512))
