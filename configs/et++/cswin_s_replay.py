# Every other sample is replayed, which halves the work of the loader.
_base_ = ['cswin_s.py']

train_dataloader = dict(
    dataset=dict(_delete_=True, type='ReplayBufferDataset', dataset=_base_.train_dataloader.dataset, n_buffer=1),
)
