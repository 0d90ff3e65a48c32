# mmet train configs/custom/swin_t_224px_muon.py --data-root DIR, where DIR holds train/<class>/ and val/<class>/
_base_ = ['swin_t_224px.py']

# The LR is by the rule of --optimizer muon, and no other LR has been tried at this size.
optim_wrapper = dict(optimizer=dict(type='MuonAdamW', lr=8e-4))
train_cfg = dict(max_epochs=30, early_large_batch=True)
