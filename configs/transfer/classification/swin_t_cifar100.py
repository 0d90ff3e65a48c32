_base_ = ['../_base_/swin_t_scratch.py']

model = dict(head=dict(num_classes=100))
data_preprocessor = dict(num_classes=100, to_rgb=False)  # CIFAR's reader gives RGB already.

dataset = dict(type='CIFAR100', data_root='data/cifar100')
test_pipeline = [
    dict(type='Resize', scale=224, backend='pillow', interpolation='bicubic'),
    dict(type='PackInputs'),
]
train_dataloader = dict(dataset=dict(dataset, split='train'))
val_dataloader = dict(dataset=dict(dataset, split='test', pipeline=test_pipeline))
test_dataloader = val_dataloader
