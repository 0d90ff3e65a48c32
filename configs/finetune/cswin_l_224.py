_base_ = ['cswin_b_224.py']

model = dict(backbone=dict(arch='large'), head=dict(in_channels=1152))
train_dataloader = dict(batch_size=32)
