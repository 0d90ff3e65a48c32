import pytest
from mmengine.config import Config
from mmengine.registry import DefaultScope
from mmpretrain.registry import DATASETS

from mmet.engine.config.data_root import resolve_num_classes, use_data_root
from mmet.errors import SetupError
from tests.datasets.sources.trees import write_classes, write_images
from tests.engine.stock_configs import shipped, stock

RESNET = 'resnet/resnet18_8xb32_in1k.py'


@pytest.fixture
def root(tmp_path):
    return write_classes(tmp_path, side=32)


@pytest.mark.parametrize(
    'load, name', [(shipped, 'et++/swin_t.py'), (stock, RESNET), (stock, 'resnet/resnet18_8xb16_cifar10.py')]
)
def test_all_loaders_and_counts_follow_the_folder(root, load, name):
    cfg = load(name)
    use_data_root(cfg, root)
    for key, split in dict(train_dataloader='train', val_dataloader='val', test_dataloader='val').items():
        dataset = DATASETS.build(cfg[key].dataset)
        assert dataset.metainfo['classes'] == ('cat', 'dog', 'fox')
        assert dataset[5]['data_samples'].img_path == str(root / split / 'fox/1.png')
    assert cfg.model.head.num_classes == cfg.data_preprocessor.num_classes == 3
    assert cfg.data_preprocessor.to_rgb
    assert cfg.val_evaluator.topk == cfg.test_evaluator.topk == cfg.model.head.get('topk', (1,)) == (1,)


def test_through_wrappers(root):
    cfg = stock(RESNET)
    cfg.train_dataloader.dataset = dict(type='RepeatDataset', times=2, dataset=cfg.train_dataloader.dataset)
    use_data_root(cfg, root)
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        assert len(DATASETS.build(cfg.train_dataloader.dataset)) == 12


def test_joined_datasets_are_not_doubled(root):
    cfg = stock(RESNET)
    parts = [dict(cfg.train_dataloader.dataset, data_root=name) for name in 'ab']
    cfg.train_dataloader.dataset = dict(type='ConcatDataset', datasets=parts)
    with pytest.raises(SetupError, match='joins 2 datasets'):
        use_data_root(cfg, root)


def test_a_classifier_inside_the_backbone(root):
    cfg = stock('vgg/vgg11_8xb32_in1k.py')
    use_data_root(cfg, root)
    assert cfg.model.backbone.num_classes == 3


def test_a_preprocessor_with_no_count_gets_one(root):
    cfg = shipped('custom/resnet_112px.py')
    use_data_root(cfg, root)
    assert cfg.data_preprocessor.num_classes == 3


def test_no_val_loader(tmp_path):
    cfg = stock('resnet/resnet50_8xb128_coslr-90e_in21k.py')
    use_data_root(cfg, write_classes(tmp_path, 'abcdef', splits=['train']))
    assert (cfg.model.head.num_classes, cfg.model.head.topk) == (6, (1, 5))


def test_no_class_head_takes_unsorted_images(tmp_path):
    cfg = stock('mae/mae_vit-base-p16_8xb512-amp-coslr-300e_in1k.py')
    model = cfg.model.to_dict()
    use_data_root(cfg, write_images(tmp_path, 'train/1.png', 'train/2.png'))
    resolve_num_classes(cfg)
    assert (len(DATASETS.build(cfg.train_dataloader.dataset)), cfg.model) == (2, model)


def test_a_dataset_with_its_own_layout_only_moves(tmp_path):
    dataset = dict(type='CocoDataset', data_root='data/coco/')
    evaluator = dict(ann_file='data/coco/annotations/val.json')
    cfg = Config(dict(default_scope='mmdet', val_dataloader=dict(dataset=dataset), val_evaluator=evaluator))
    use_data_root(cfg, write_classes(tmp_path))
    assert cfg.val_dataloader.dataset == dict(type='CocoDataset', data_root=str(tmp_path))
    assert cfg.val_evaluator.ann_file == str(tmp_path / 'annotations/val.json')


def test_a_wrong_folder_gives_one_message(root):
    with pytest.raises(SetupError, match='The data folder .*absent does not exist'):
        use_data_root(stock(RESNET), root / 'absent')
    with pytest.raises(SetupError, match="train does not exist: .* holds 'cat', 'dog', 'fox'"):
        use_data_root(stock(RESNET), root / 'train')


def test_the_count_follows_the_data_on_request_and_too_few_is_refused(root):
    cfg = shipped('et++/swin_t.py')
    cfg.model.head.num_classes = 2
    cfg.train_dataloader.dataset.data_root = str(root / 'absent')
    resolve_num_classes(cfg)  # Planning needs no data.
    cfg.train_dataloader.dataset.data_root = str(root)
    with pytest.raises(SetupError, match='has 3 classes, but the config has num_classes=2'):
        resolve_num_classes(cfg)
    cfg.num_classes_from_data = True
    resolve_num_classes(cfg)
    assert cfg.model.head.num_classes == cfg.data_preprocessor.num_classes == 3
