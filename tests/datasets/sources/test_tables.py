"""The same twelve images, with their labels as each tool hands them out."""

import csv
import io
import json
from pathlib import Path

import pytest
from PIL import Image, features

from mmet.datasets.sources import FolderDataset
from mmet.datasets.sources.streams import open_source
from mmet.engine.config.data_root import use_data_root
from mmet.errors import SetupError
from tests.datasets.sources.downloads import write
from tests.engine.stock_configs import shipped, stock

CLASSES = ['cat', 'dog', 'sea lion']
TRUTH = {f'a{n:03}f': CLASSES[(n + n // 4) % 3] for n in range(12)}
CLASS_FOLDERS = {f'train/{name}/{id}.jpg': id for id, name in TRUTH.items()}


def images(folder, ids=TRUTH):
    return {f'{folder}{id}.jpg': id for id in ids}


def table(header, row, **dialect):
    text = io.StringIO()
    rows = (row(id, name, n) for n, (id, name) in enumerate(TRUTH.items()))
    csv.writer(text, **dialect).writerows([header.split(',')] * bool(header) + list(rows))
    return text.getvalue()


def records(record):
    return [record(id, name, n) for n, (id, name) in enumerate(TRUTH.items())]


def task(id, name, n):
    result = dict(from_name='animal', type='choices', value=dict(choices=[name]))
    annotations = [dict(result=[], was_cancelled=True), dict(result=[result])]
    return dict(id=n, data=dict(image=f'/data/local-files/?d=my%20photos/{id}.jpg'), annotations=annotations)


def one_hot(id, name, n):
    return [f'{id}.jpg', *(f' {int(name == other)}' for other in [*CLASSES, ''])]


KAGGLE = {**images('train_images/'), **images('test_images/', 'xyz'), 'sample_submission.csv': 'id,label\nx,cat\n'}
PLAIN = table('id,label', lambda id, name, n: [id, name])
HANDED_OUT = {
    'kaggle': {**KAGGLE, 'train.csv': table('id_code,diagnosis', lambda id, name, n: [id, name]), 'test.csv': 'id\nx'},
    'kaggle with a count and metadata': {
        **KAGGLE,
        'train.csv': table(',image_id,site,target', lambda id, name, n: [n, id, n % 2, name]),
        'test.csv': 'image_id,site\nx,0\ny,1\n',
    },
    'kaggle in parts': {
        **images('HAM_images_part_1/', list(TRUTH)[:5]),
        **images('HAM_images_part_2/', list(TRUTH)[5:]),
        'HAM_metadata.csv': table('image_id,dx', lambda id, name, n: [id, name]),
    },
    'kaggle nested': {**images('train/train/'), 'labels/trainLabels.csv': PLAIN},
    'numbers and names': {
        **images('images/'),
        'a.csv': table(
            'file,class_id,class_name', lambda id, name, n: [f'/kaggle/x/{id}.jpg', len(name) + ord(name[0]), name]
        ),
    },
    'roboflow': {**images('train/'), 'train/_classes.csv': table('filename, cat, dog, sea lion, Unlabeled', one_hot)},
    'one-hot floats': {
        **images(''),
        'truth.csv': table('image,cat,dog,sea lion', lambda id, name, n: [id, *(float(name == c) for c in CLASSES)]),
    },
    'label studio csv': {
        **images('images/'),
        'project-1-at-2024.csv': table(
            'annotation_id,annotator,choice,created_at,id,image,lead_time,updated_at',
            lambda id, name, n: [n, 1, name, f'T{n}', n, f'/data/upload/1/{n:08x}-{id}.jpg', n / 7, f'T{n}'],
        ),
    },
    'label studio json': {**images('my photos/'), 'export.json': json.dumps(records(task), indent=1)},
    'hugging face': {
        **images('data/train/'),
        'data/train/metadata.jsonl': '\n'.join(
            map(json.dumps, records(lambda id, name, n: dict(file_name=f'{id}.jpg', text=f'Photo {n}', label=name)))
        ),
    },
    'a mapping': {**images('img/'), 'labels.json': json.dumps({f'{id}.jpg': name for id, name in TRUTH.items()})},
    'a spreadsheet': {
        **images('photos/'),
        'labels.csv': f'Our animals;\n;\n{PLAIN.replace(",", ";")};\n'.encode('utf-16'),
    },
    'no header': {**images('train/'), 'train.txt': ''.join(f'{id}.jpg {name}\n' for id, name in TRUTH.items())},
    'ids in meta': {**images('train/'), 'meta/train.csv': PLAIN},
    'one-hot in meta': {**images('train/'), 'meta/train.csv': table('file,cat,dog,sea lion,Unlabeled', one_hot)},
    'batches': {**images('train/batch1/', list(TRUTH)[:5]), **images('train/batch2/', list(TRUTH)[5:]), 'a.csv': PLAIN},
    'one folder for both': {**images('images/', [*TRUTH, 'x']), 'train.csv': PLAIN, 'test.csv': 'id\nx\n'},
    'folders that agree': {**CLASS_FOLDERS, 'train/metadata.csv': PLAIN},
    'folders and captions': {
        **CLASS_FOLDERS,
        'a.csv': table('file,text', lambda id, name, n: [f'{id}.jpg', f'a photo of the animal number {n}']),
    },
    'folders and predictions': {
        **CLASS_FOLDERS,
        'out.csv': table('path,class,score,error', lambda id, name, n: [f'{id}.jpg', 'cat', 0.5, '']),
    },
}


def labelled(root, split='train', **arguments):
    dataset = FolderDataset(root, split, **arguments)
    samples = map(dataset.get_data_info, range(len(dataset)))
    return {Path(one['img_path']).read_text(): dataset.CLASSES[one['gt_label']] for one in samples}


@pytest.mark.parametrize('form', HANDED_OUT)
def test_every_form_gives_the_same_labels_without_a_warning(tmp_path, form, logged):
    assert labelled(write(tmp_path, HANDED_OUT[form])) == TRUTH
    assert len(logged) == 1
    source = open_source(tmp_path)
    found = list(source.splits['train'].read())
    classes = source.classes(record.tag for record in found)
    assert {record.read().decode(): classes.names[classes.labels[record.tag]] for record in found} == TRUTH
    assert list(source.splits) == ['train']


@pytest.mark.parametrize('load, name', [(shipped, 'custom/resnet_112px.py'), (stock, 'resnet/resnet18_8xb32_in1k.py')])
def test_a_config_trains_on_the_table(tmp_path, load, name):
    cfg = load(name)
    lines = use_data_root(cfg, write(tmp_path, HANDED_OUT['kaggle']), 0.3)
    arguments = [{**cfg[key].dataset, 'pipeline': []} for key in ('train_dataloader', 'val_dataloader')]
    train, val = (labelled(one.pop('data_root'), **one) for one in arguments if one.pop('type'))
    assert ({**train, **val}, len(train) + len(val), cfg.model.head.num_classes) == (TRUTH, 12, 3)
    assert "train.csv (the column 'diagnosis', 70% of each class)" in lines[0]


def test_splits_by_column_by_table_and_by_folder(tmp_path):
    ids = list(TRUTH)
    head, *rows = PLAIN.splitlines(keepends=True)
    forms = [
        {**images('x/'), 'a.csv': table('id,label,split', lambda id, name, n: [id, name, ['train', 'valid'][n > 8]])},
        {**CLASS_FOLDERS, 'train.csv': ''.join([head, *rows[:9]]), 'val.csv': ''.join([head, *rows[9:]])},
        {**images('train/', ids[:9]), **images('val/', ids[9:]), 'labels.csv': PLAIN},
    ]
    for number, files in enumerate(forms):
        root = write(tmp_path / str(number), files)
        assert labelled(root, 'val') == {id: TRUTH[id] for id in ids[9:]}
        assert labelled(root) == {id: TRUTH[id] for id in ids[:9]}


def test_numbers_are_names_and_ids_stay_in_their_split(tmp_path):
    files = {f'{split}/{n}.png': f'{split}{n}' for split in ('train', 'test') for n in range(4)}
    write(tmp_path, {**files, 'labels.csv': 'id,grade\n0,10\n1,2.0\n2,2E+00\n3,1\n', 'names.csv': 'id,class\n1,a\n'})
    assert labelled(tmp_path) == {'train0': '10', 'train1': '2', 'train2': '2', 'train3': '1'}
    assert FolderDataset(tmp_path, 'train').CLASSES == ('1', '2', '10')


def test_a_flat_validation_table_takes_the_names_of_the_folders(tmp_path):
    number = {'cat': 3, 'dog': 1, 'sea lion': 2}
    train = table('id,label', lambda id, name, n: [id, number[name]])
    write(tmp_path, {**CLASS_FOLDERS, **images('val/', 'pq'), 'train.csv': train, 'val.csv': 'id,label\np,3\nq,2\n'})
    assert labelled(tmp_path, 'val') == {'p': 'cat', 'q': 'sea lion'}


def test_an_unclear_column_is_asked_for(tmp_path):
    write(tmp_path, {**KAGGLE, 'train.csv': table('id,animal,site', lambda id, name, n: [id, name, 'ab'[n % 2]])})
    with pytest.raises(SetupError, match="'animal', 'site'.*--label-column animal"):
        use_data_root(shipped('custom/resnet_112px.py'), tmp_path, 0.2)
    assert labelled(tmp_path, label_column='Animal') == TRUTH
    with pytest.raises(SetupError, match="no column 'kind'.*'animal', 'site'"):
        labelled(tmp_path, label_column='kind')
    cfg = shipped('custom/resnet_112px.py')
    use_data_root(cfg, tmp_path, 0.2, label_column='site')
    assert (cfg.val_dataloader.dataset.label_column, cfg.model.head.num_classes) == ('site', 2)


def test_folders_never_win_in_silence(tmp_path, logged):
    write(tmp_path, {**CLASS_FOLDERS, 'labels.csv': PLAIN.replace('a000f,cat', 'a000f,dog')})
    assert labelled(tmp_path) == {**TRUTH, 'a000f': 'dog'} and 'do not agree' in logged[0]
    assert labelled(tmp_path, label_column='folders') == TRUTH
    (tmp_path / 'labels.csv').unlink()
    write(tmp_path, {'sites.csv': table('id,site', lambda id, name, n: [id, 'ab'[n % 2]])})
    assert labelled(tmp_path) == TRUTH and 'sites.csv says otherwise' in logged[-2]


def test_a_table_of_one_folder_among_others_and_folders_that_only_hold_files(tmp_path, logged):
    write(tmp_path, {**images('train_images/'), **images('unsorted/', 'pqrstuvwxyz')})
    write(tmp_path, {'a.csv': table('id,kind', lambda id, name, n: [id, name])})
    assert labelled(tmp_path) == TRUTH
    labelled(write(tmp_path / 'b', {**images('train/part1/'), **images('train/part2/')}))
    assert "'part1', 'part2' become the classes" in logged[-2]


def test_what_a_table_leaves_out_is_reported(tmp_path, logged):
    write(tmp_path, {**images('train/', [*TRUTH, 'new', 'blank']), 'train.csv': f'{PLAIN}gone,cat\nblank,\n'})
    assert labelled(tmp_path) == TRUTH
    assert [line.rpartition(': ')[2] for line in logged[:3]] == ["'train/blank.jpg'.", "'gone'.", "'train/new.jpg'."]


def beside(text, name='train.csv'):
    return {**images('train/'), name: text}


COCO = dict(
    images=records(lambda id, name, n: dict(id=n, file_name=f'{id}.jpg')),
    annotations=records(lambda id, name, n: dict(image_id=n, category_id=n % 2, bbox=[1, 2, 3, 4])),
)
REFUSED = [
    (beside(table('id,labels', lambda id, name, n: [id, ['a', 'b', 'a b'][n % 3]])), 'multi-label'),
    (beside(table('', lambda id, name, n: [f'{id}.jpg', ['a', 'b', 'a b'][n % 3]]), 'meta/train.csv'), 'multi-label'),
    (beside(table('id,target', lambda id, name, n: [id, f'{n} 16'])), 'multi-label'),
    (beside(table('id,finding', lambda id, name, n: [id, ['a', 'b|c'][n % 2]])), 'multi-label'),
    (
        beside(table('id,choice', lambda id, name, n: [id, '{"choices": ["a", "b"]}' if n else 'a'])),
        'line 3.*multi-label',
    ),
    (beside(table('id,a,b,c', lambda id, name, n: [id, n % 2, 1, 0])), 'line 3.*multi-label'),
    (beside(f'{PLAIN}a000f,dog\n'), "'cat' in .*line 2, and 'dog' in .*line 14.*multi-label"),
    (beside(table('id,depth', lambda id, name, n: [id, n / 7 + 0.01])), 'regression'),
    (beside(table('id,text', lambda id, name, n: [id, f'a photo of the animal number {n}'])), 'caption'),
    (beside(table('filename,class,xmin,ymin', lambda id, name, n: [f'{id}.jpg', name, 5, n])), 'detection'),
    (beside(json.dumps(COCO), 'train/_annotations.coco.json'), 'detection'),
    ({**images('train/images/'), **{f'train/labels/{id}.txt': '0 .5 .5 .4 .4' for id in TRUTH}}, 'detection'),
    ({**images('images/train/'), 'labels/train/a.txt': '0 .5 .5 .4 .4'}, 'detection'),
    ({**images('train/'), **{f'train/{id}.xml': '<a/>' for id in TRUTH}}, 'detection'),
    ({**images('JPEGImages/'), 'Annotations/a.xml': '', 'ImageSets/Main/a_train.txt': 'a000f 1'}, 'detection'),
    (beside(table('', lambda id, name, n: [f'{id}.jpg', name, n % 2], delimiter='\t'), 'meta/train.txt'), 'column 2'),
    ({**images('images/'), **images('masks/')}, 'segmentation'),
    ({**KAGGLE, 'train.csv': 'id,label\ngone,cat\n'}, "no column of these images .* in 'train.csv'"),
    (beside(table('id,site,label', lambda id, name, n: [id, n % 2, ''])), "'label' of .* is empty"),
    (KAGGLE, 'train does not exist.*add a table'),
    (images('train/cat/'), "only one class, 'cat'"),
]


@pytest.mark.parametrize('files, message', REFUSED)
def test_what_is_no_classification_is_refused_as_what_it_is(tmp_path, files, message):
    with pytest.raises(SetupError, match=message):
        use_data_root(shipped('custom/resnet_112px.py'), write(tmp_path, files), 0.2)


@pytest.mark.parametrize(
    'names', [['mask', 'no mask'], ['red apple', 'red pepper', 'green apple', 'green pepper'], ['a;b', 'a;c']]
)
def test_classes_that_only_look_like_that(tmp_path, names):
    write(tmp_path, {f'a/train/{name}/1.jpg': name for name in names})
    write(tmp_path / 'b', beside(table('id,label', lambda id, name, n: [id, names[n % len(names)]])))
    assert set(labelled(tmp_path / 'a').values()) == set(labelled(tmp_path / 'b').values()) == set(names)


@pytest.mark.parametrize('name', ['scenes', 'trashnet', 'tiny_imagenet_20'])
def test_clean_data_gets_no_warning(shared, name, logged):
    assert all(len(FolderDataset(shared / 'data' / name, split)) for split in ('train', 'val'))
    assert len(logged) == 2


@pytest.mark.skipif('avif' not in features.get_supported_modules(), reason='This Pillow has no AVIF.')
def test_avif_and_jpeg_2000_are_taken(tmp_path):
    write(tmp_path, {'train/cat/1.jpg': ''})
    for name in ('1.avif', '1.jp2'):
        Image.new('RGB', (16, 16), (0, 0, 250)).save(tmp_path / 'train/cat' / name)
    dataset = FolderDataset(tmp_path, 'train', pipeline=[dict(type='LoadImage')], indices=2)
    assert [dataset[row]['img'][0, 0, 0] > 240 for row in range(2)] == [True, True]
