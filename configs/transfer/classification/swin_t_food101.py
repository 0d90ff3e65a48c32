_base_ = ['../_base_/swin_t_scratch.py']

model = dict(head=dict(num_classes=101))
data_preprocessor = dict(num_classes=101)

dataset = dict(type='Food101', data_root='data/food-101')
train_dataloader = dict(dataset=dict(dataset, split='train'))
val_dataloader = dict(dataset=dict(dataset, split='test'))
test_dataloader = val_dataloader
