# The same model on CamVid at its own size, in crops of 256, where the fixed costs of a step weigh less.
_base_ = 'camvid.py'
model = dict(data_preprocessor=dict(size=(256, 256)))
_base_.train_dataloader.dataset.pipeline[2].scale = (480, 360)
_base_.train_dataloader.dataset.pipeline[3].crop_size = (256, 256)
_base_.val_dataloader.dataset.pipeline[1].scale = (576, 432)
