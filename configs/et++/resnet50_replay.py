_base_ = ['resnet50.py']

# The replayed samples for each fresh one, by stage.
replay = dict(type='ReplayBufferDataset', n_buffer=[3, 1, 0])
train_dataloader = dict(dataset=dict(replay, _delete_=True, dataset=_base_.train_dataloader.dataset))
