# ImageNet-22K, which has no validation split. The class count follows the release on disk.
_base_ = ['imagenet.py']

num_classes_from_data = True
data_preprocessor = dict(num_classes=19167)
train_dataloader = dict(dataset=dict(data_root='data/imagenet22k'))

val_cfg = val_dataloader = val_evaluator = None
test_cfg = test_dataloader = test_evaluator = None
