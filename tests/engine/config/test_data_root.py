import json
import shutil

import pytest
from mmengine.config import Config
from mmengine.registry import DefaultScope
from mmpretrain.registry import DATASETS

from mmet.datasets.packs import make_pack
from mmet.engine.config.data_root import resolve_num_classes, use_data_root
from mmet.engine.config.reading import load_config
from mmet.errors import SetupError
from tests.datasets.sources.trees import write_classes, write_images
from tests.engine.config.ordinary import samples, train, write_config, write_data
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


LISTS = """
train_set.update(data_root='old', data_prefix='train', ann_file='train_list.txt', classes=['even', 'odd'])
val_set.update(data_root='old', data_prefix='val', ann_file='val_list.txt', classes=['even', 'odd'])
"""
TAGS = """
train_set = dict(type='MultiLabelDataset', data_root='old', ann_file='train.json', pipeline=train_pipeline)
val_set = dict(type='MultiLabelDataset', data_root='old', ann_file='val.json', pipeline=test_pipeline)
"""
FOLDS = """
val_set['data_prefix'] = 'old/train'
val_set = dict(type='KFoldDataset', seed=0, num_splits=3, test_mode=True, dataset=val_set)
train_set = dict(type='KFoldDataset', seed=0, num_splits=3, dataset=train_set)
"""
MEANINGS = dict(
    folders='',
    lists=LISTS,
    tags=TAGS,
    folds=FOLDS,
    lists_without_a_root="train_set['ann_file'], val_set['ann_file'] = 'old/train_list.txt', 'old/val_list.txt'",
    a_root_each="for part in (train_set, val_set): part['data_root'] = part.pop('data_prefix')",
    another_split="val_set['data_prefix'] = 'old/extra/holdout'",
    a_test_split="val_set['data_prefix'] = 'old/test'",
    classes_out_of_order="train_set['classes'] = val_set['classes'] = ['fox', 'cat', 'dog']",
    indices="val_set.update(data_prefix='old/train', indices=[0, 5]); train_set['indices'] = [1, 2, 3, 4]",
    joined="train_set = dict(type='ConcatDataset', datasets=[train_set, dict(train_set, data_prefix='old/extra/b')])",
    ours_joined="""
parts = [dict(type='FolderDataset', data_root=root, split='train', pipeline=[]) for root in ('old', 'old/extra')]
train_set = dict(type='ConcatDataset', datasets=parts)
""",
    repeated=LISTS + "train_set = dict(type='RepeatDataset', times=2, dataset=train_set)",
    balanced=TAGS + "train_set = dict(type='ClassBalancedDataset', oversample_thr=0.9, dataset=train_set)",
)


@pytest.fixture(scope='module')
def twice(tmp_path_factory):
    """A folder with the same data in old/ and in new/."""
    folder = tmp_path_factory.mktemp('twice')
    old = write_data(folder / 'old')
    write_classes(old, count=1, splits=['test', 'extra/holdout', 'extra/train', 'extra/b'])
    for split in ('train', 'val'):
        paths = sorted(str(path.relative_to(old)) for path in (old / split).rglob('*.png'))
        rows = [dict(img_path=path, gt_label=[0, 1 + row % 3]) for row, path in enumerate(paths)]
        (old / f'{split}.json').write_text(json.dumps(dict(metainfo=dict(classes=list('wxyz')), data_list=rows)))
    shutil.copytree(old, folder / 'new')
    return folder


@pytest.mark.parametrize('pure_python', [False, True])
@pytest.mark.parametrize('meaning', MEANINGS)
def test_a_copy_of_the_data_gives_the_same_samples(twice, monkeypatch, capsys, meaning, pure_python):
    monkeypatch.chdir(twice)
    path = write_config(twice, MEANINGS[meaning], pure_python)
    loaders = ('train_dataloader', 'val_dataloader')
    expected = [samples(Config.fromfile(path), loader, twice / 'old') for loader in loaders]
    load_config(path, data_root='new').dump(twice / 'saved.py')
    assert f'reads {twice / "new"}' in capsys.readouterr().err
    monkeypatch.chdir('/')
    assert [samples(Config.fromfile(twice / 'saved.py'), loader, twice / 'new') for loader in loaders] == expected


def test_a_list_that_the_config_does_not_name_gives_no_labels(tmp_path):
    root = write_data(tmp_path / 'new')
    (root / 'meta').mkdir()
    shutil.copy(root / 'train_list.txt', root / 'meta/train.txt')
    assert [label for _, label in samples(load_config(write_config(tmp_path), data_root=root))] == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize('changes, classes', [(LISTS, ('even', 'odd')), (TAGS, tuple('wxyz'))], ids=['list', 'tags'])
def test_a_run_learns_the_configs_own_labels(twice, changes, classes):
    if changes is TAGS:
        changes += "model['head'].update(type='MultiLabelLinearClsHead', num_classes=4)\n"
        changes += "data_preprocessor['to_onehot'] = True\nval_evaluator = dict(type='AveragePrecision')"
    runner = train(write_config(twice, changes), data_root=twice / 'new', curriculum='et++')
    assert tuple(runner.train_dataloader.dataset.metainfo['classes']) == classes


def test_the_saved_config_of_a_pure_python_one_runs_on_its_own(twice):
    path = write_config(twice, FOLDS, pure_python=True)
    first = train(
        path, {'randomness.seed': 0, 'train_cfg.max_epochs': 2}, data_root=twice / 'new', curriculum='et++', fast=True
    )
    second = train(path.with_suffix('') / path.name)
    assert 'mmet' in second.cfg.custom_imports.imports
    assert second.model.head.fc.weight.equal(first.model.head.fc.weight)


@pytest.mark.parametrize(
    'changes, message',
    [
        (LISTS.replace('_list', '_gone'), 'has labels of its own, and .*new/train_gone.txt does not exist'),
        ("train_set = dict(type='Mine', table='old/train.csv')", 'cannot tell where Mine of train_dataloader'),
        (TAGS.replace("data_root='old', ann_file='", "ann_file='old/"), 'names train/cat/0.png, outside'),
        ("train_set['data_prefix'] = 'x/extra/train'; val_set['data_prefix'] = 'y/v'", 'cannot tell whether'),
        (TAGS.replace("'old'", "'a'", 1).replace('val.json', 'train.json'), 'read different data'),
    ],
    ids=['no list', 'own reader', 'paths in the list', 'two places', 'one place'],
)
def test_it_stops_where_it_cannot_tell(twice, changes, message):
    with pytest.raises(SetupError, match=message):
        load_config(write_config(twice, changes), data_root=twice / 'new')


def test_a_published_set_keeps_its_reader_beside_a_train_folder(tmp_path):
    write_images(write_classes(tmp_path), 'images/apple_pie/1.jpg')
    (tmp_path / 'meta').mkdir()
    for split in ('train', 'test'):
        (tmp_path / f'meta/{split}.txt').write_text('apple_pie/1\n')
    cfg = load_config('transfer/classification/swin_t_food101.py', data_root=tmp_path)
    assert (samples(cfg, root=tmp_path), cfg.model.head.num_classes) == ([('images/apple_pie/1.jpg', 0)], 101)


def test_a_test_set_of_its_own_never_becomes_the_validation_set(root):
    cfg = stock(RESNET)
    cfg.test_dataloader.dataset = dict(type='CustomDataset', data_prefix='data/final', pipeline=[])
    use_data_root(cfg, root)
    assert (cfg.val_dataloader.dataset.split, cfg.test_dataloader.dataset.split) == ('val', 'test')


def test_a_test_set_with_its_own_list_moves_alone(root):
    cfg = stock(RESNET)
    cfg.test_dataloader.dataset.update(type='CustomDataset', ann_file='final.txt')
    use_data_root(cfg, root)
    assert (cfg.val_dataloader.dataset.type, cfg.model.head.num_classes) == ('FolderDataset', 3)
    assert (cfg.test_dataloader.dataset.data_root, cfg.test_dataloader.dataset.ann_file) == (str(root), 'final.txt')


def test_a_pack_stands_in_for_its_folder_and_back(twice, tmp_path):
    make_pack(twice / 'new', tmp_path / 'pack', final_size=32, workers=1)
    path = write_config(tmp_path)
    packed = train(path, data_root=tmp_path / 'pack', curriculum='et++').cfg
    plain = load_config(path.with_suffix('') / path.name, data_root=twice / 'new')
    assert (packed.val_dataloader.dataset.type, plain.val_dataloader.dataset.type) == ('PackedDataset', 'FolderDataset')
    assert [label for _, label in samples(packed)] == [label for _, label in samples(plain)]
    divided = load_config(path, data_root=tmp_path / 'pack', val_split=0.5)
    assert len(samples(divided)) + len(samples(divided, 'val_dataloader')) == 6
    with pytest.raises(SetupError, match='is a pack, which has its own labels'):
        load_config(write_config(tmp_path, LISTS), data_root=tmp_path / 'pack')


@pytest.mark.parametrize(
    'config, below',
    [
        ('custom/resnet_112px.py', 'train'),
        (f'mmpretrain::{RESNET}', ''),
        ('transfer/classification/deit_s_cifar10.py', 'train'),
        ('in22k/convnext_b_et.py', ''),
        ('folders', None),
        ('lists', None),
        ('lists', ''),
    ],
)
def test_val_split_divides_the_training_images(tmp_path, monkeypatch, config, below):
    monkeypatch.chdir(tmp_path)
    root = write_data(tmp_path / 'old', count=10, splits=['train'])
    path = write_config(tmp_path, MEANINGS[config]) if config in MEANINGS else config
    cfg = load_config(path, data_root=None if below is None else root / below, val_split=0.3)
    training, validation = (samples(cfg, loader, root) for loader in ('train_dataloader', 'val_dataloader'))
    labels = [row % 2 if config == 'lists' else row // 10 for row in range(30)]
    names = sorted(str(path.relative_to(root)) for path in root.rglob('*.png'))
    assert validation and sorted(training + validation) == list(zip(names, labels))
    assert cfg.model.head.num_classes == len(set(labels))
    assert not cfg.get('test_dataloader') or samples(cfg, 'test_dataloader', root) == validation


@pytest.mark.parametrize('meaning, message', [('folds', 'already divides'), ('tags', 'reads MultiLabelDataset')])
def test_val_split_leaves_other_divisions_alone(twice, meaning, message):
    with pytest.raises(SetupError, match=message):
        load_config(write_config(twice, MEANINGS[meaning]), data_root=twice / 'new', val_split=0.2)
