_base_ = ['../_base_/swin_t_scratch.py', '../_base_/cifar.py']

model = dict(head=dict(num_classes=100))
data_preprocessor = dict(_base_.cifar_preprocessor, num_classes=100)

dataset = dict(type='CIFAR100', data_root='data/cifar100')
train_dataloader = dict(dataset=dataset)
val_dataloader = test_dataloader = dict(dataset=dict(_base_.cifar_test, **dataset))
