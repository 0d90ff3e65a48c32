_base_ = ['../_base_/deit_s_finetune.py', '../_base_/cifar.py']

model = dict(head=dict(num_classes=10))
data_preprocessor = dict(_base_.cifar_preprocessor, num_classes=10)

dataset = dict(type='CIFAR10', data_root='data/cifar10')
train_dataloader = dict(dataset=dataset)
val_dataloader = test_dataloader = dict(dataset=dict(_base_.cifar_test, **dataset))
