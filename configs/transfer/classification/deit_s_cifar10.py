_base_ = ['../_base_/deit_s_finetune.py']

model = dict(head=dict(num_classes=10))
data_preprocessor = dict(num_classes=10, to_rgb=False)  # CIFAR's reader gives RGB already.

dataset = dict(type='CIFAR10', data_root='data/cifar10')
test_pipeline = [
    dict(type='Resize', scale=224, backend='pillow', interpolation='bicubic'),
    dict(type='PackInputs'),
]
train_dataloader = dict(dataset=dict(dataset, split='train'))
val_dataloader = dict(dataset=dict(dataset, split='test', pipeline=test_pipeline))
test_dataloader = val_dataloader
