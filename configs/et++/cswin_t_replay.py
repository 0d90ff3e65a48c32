_base_ = ['cswin_t.py']

# The replayed samples for each fresh one, by stage.
replay = dict(type='ReplayBufferDataset', n_buffer=[1, 0, 0])
train_dataloader = dict(dataset=dict(replay, _delete_=True, dataset=_base_.train_dataloader.dataset))

# A checkpoint that was started with these values goes on with them.
superseded = dict(n_buffer=1)
