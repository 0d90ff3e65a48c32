_base_ = ['../_base_/swin_t_scratch.py']

model = dict(head=dict(num_classes=555))
data_preprocessor = dict(num_classes=555)

dataset = dict(type='NABirds', data_root='data/nabirds')
train_dataloader = dict(dataset=dict(dataset, split='train'))
val_dataloader = dict(dataset=dict(dataset, split='test'))
test_dataloader = val_dataloader
