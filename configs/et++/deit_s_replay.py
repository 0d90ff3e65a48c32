_base_ = ['deit_s_authors.py']

# The replayed samples for each fresh one, by stage.
replay = dict(type='ReplayBufferDataset', n_buffer=[3, 1, 0, 0])
train_dataloader = dict(dataset=dict(replay, _delete_=True, dataset=_base_.train_dataloader.dataset))

# A checkpoint that was started with these values goes on with them.
superseded = dict(curriculum='et++', n_buffer=1)
