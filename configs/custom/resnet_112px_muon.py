# mmet train configs/custom/resnet_112px_muon.py --data-root DIR, where DIR holds train/<class>/ and val/<class>/
_base_ = ['resnet_112px.py']

optim_wrapper = dict(optimizer=dict(type='MuonAdamW', lr=1.6e-2))
train_cfg = dict(early_large_batch=True, total_batch_size=64)
train_dataloader = dict(batch_size=128)  # So that a doubled batch of the middle size is one micro-batch.
