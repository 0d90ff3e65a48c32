_base_ = ['convnext_b_384.py']

model = dict(backbone=dict(arch='large'), head=dict(in_channels=1536))
train_dataloader = dict(batch_size=8)
