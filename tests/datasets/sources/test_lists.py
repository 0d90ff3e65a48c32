import unicodedata

import pytest

from mmet.datasets.sources import FolderDataset
from mmet.errors import SetupError
from tests.datasets.sources.trees import rows, write_classes, write_images

ROWS = [('cat/1.jpg', 0), ('cat/my cat, 2.JPG', 0), ('dög/a.png b.png', 1), ('fox/3 4.png', 2)]


def lines(form, header=''):
    return header + ''.join(form.format(*row, number=n) + '\n' for n, row in enumerate(ROWS))


CLEAN = lines('{} {}')
SAVED_AS = {
    'clean': CLEAN.encode(),
    'bom': CLEAN.encode('utf-8-sig'),
    'utf-16': CLEAN.encode('utf-16'),
    'utf-16 with no mark': CLEAN.encode('utf-16-be'),
    'utf-32': CLEAN.encode('utf-32'),
    'crlf': CLEAN.replace('\n', '\r\n').encode(),
    'cr': CLEAN.replace('\n', '\r').encode(),
    'blank lines': lines('\n \t\n{} {}').encode(),
    'no last newline': CLEAN.strip().encode(),
    'comments': lines('# cat/9.jpg 0\n{} {}').encode(),
    'tabs': lines('{}\t{}').encode(),
    'commas': lines('{},{}').encode(),
    'semicolons': lines('{}; {};\n;;').encode(),
    'repeated spaces': lines('  {}    {}  ').encode(),
    'quotes': lines('"{}","{}"', '"path","label"\n').encode(),
    'quoted path': lines('"{}" {}').encode(),
    'header': lines('{} {}', 'filename label\n').encode(),
    'title and header': lines('{},{}', 'Export of 2024\nsep=,\nimage,class\n').encode(),
    'label first': lines('{1},{0}').encode(),
    'more columns': lines('{number},"{0}",{1},7', ',path,label,fold\n').encode(),
    'numbered rows': lines('{number}\t{0}\t{1}\t7', '\tpath\tlabel\tfold\n').encode(),
    'floats': lines('{} {}.0').encode(),
    'exponents': lines('{} {:.3e}').encode(),
    'backslashes': lines('./{} {}').replace('/', '\\').encode(),
    'names': ''.join(f'{path}\t{path[:3]}\n' for path, _ in ROWS).encode(),
}


@pytest.fixture
def read(tmp_path):
    write_images(tmp_path / 'train', *(path for path, _ in ROWS))
    (tmp_path / 'meta').mkdir()

    def read(content, split='train', **kwargs):
        path = tmp_path / f'meta/{split}.txt'
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return FolderDataset(tmp_path, split, **kwargs)

    return read


@pytest.mark.parametrize('form', SAVED_AS)
def test_every_form_gives_the_clean_result(read, form):
    dataset = read(SAVED_AS[form])
    assert rows(dataset) == ROWS
    assert dataset.metainfo['classes'] == ('cat', 'dög', 'fox')


def test_accents_match_the_disk(read):
    assert rows(read(unicodedata.normalize('NFD', CLEAN))) == ROWS


def test_a_code_page_is_not_guessed(read):
    with pytest.raises(SetupError, match=r"train.txt, line 3: .* is not utf-8.*encoding='cp1252'"):
        read(CLEAN.encode('cp1252'))
    assert rows(read(CLEAN.encode('cp1252'), encoding='cp1252')) == ROWS


@pytest.mark.parametrize('label', ['x', '-1', '1.5', '', '1,2', '99', '4', '3'])
def test_a_bad_label_names_the_file_and_line(read, label):
    with pytest.raises(SetupError, match=r'meta/train\.txt, line 6: '):
        read(f'{CLEAN}\ncat/1.jpg {label}\n{CLEAN}')


@pytest.mark.parametrize('text, line', [('cat/1.jgp 0\n' + CLEAN, 1), (CLEAN + 'total 4\n', 5)])
def test_a_row_with_no_image_is_not_skipped(read, text, line):
    with pytest.raises(SetupError, match=f'line {line}: expected the path of an image'):
        read(text)


@pytest.mark.parametrize('name', ['cat.', 'cta'])
def test_a_slip_in_a_name_makes_no_new_class(read, name):
    with pytest.raises(SetupError, match=f"line 5: the label '{name}' looks like a slip for 'cat'"):
        read(SAVED_AS['names'] + f'cat/1.jpg\t{name}'.encode())


@pytest.mark.parametrize('classes', [None, ['cat', 'dög', 'fox'], ['Katze', 'Hund', 'Fuchs']])
def test_labels_that_differ_in_case_are_one_class(read, classes, logged):
    dataset = read(SAVED_AS['names'] + b'fox/3 4.png\tFOX\n' * 2, classes=classes)
    assert rows(dataset) == ROWS + [ROWS[3]] * 2
    assert list(dataset.CLASSES) == (classes or ['cat', 'dög', 'fox'])
    assert "train.txt, line 5: 'FOX' is taken for the class 'fox'" in logged[0]


def test_classes_keep_cases_apart(read, logged):
    assert read('cat/1.jpg a\nfox/3 4.png A\n', classes=['a', 'A']).get_gt_labels().tolist() == [0, 1]
    assert len(logged) == 1


def test_an_empty_list(read):
    with pytest.raises(SetupError, match='lists no images'):
        read('path,label\n')


def test_paths_from_the_root_or_from_nowhere(read):
    assert rows(read(lines('train/{} {}'))) == [(f'train/{path}', label) for path, label in ROWS]
    with pytest.raises(SetupError, match="line 1: found neither 'x/cat/1.jpg'.*`data_prefix`"):
        read(lines('x/{} {}'))


def test_mmpretrains_arguments(tmp_path):
    write_images(tmp_path / 'images', 'a.png', 'b.png')
    (tmp_path / 'labels.csv').write_text('a.png,7\nb.png,0\n')
    dataset = FolderDataset(tmp_path, data_prefix='images', ann_file='labels.csv', classes=list('abcdefgh'))
    assert rows(dataset) == [('a.png', 7), ('b.png', 0)]


@pytest.mark.parametrize(
    'text, message',
    [
        ('cat/0.png 0\ndog/0.png 3\n', r"line 2: the label '3' is not in 0…2"),
        ('cat/0.png cat\ndog/0.png dgo\n', "line 2: the label 'dgo' is not a class"),
        ('cat/0.png 1\ndog/0.png 2\n', "line 1: the label '1' is given to an image of 'cat', which is 0"),
        ('cat/0.png 0\ndog/7.png 1\n', r'do not exist: .*dog/7\.png'),
    ],
)
def test_a_val_list_is_checked_against_train_and_the_disk(tmp_path, text, message):
    write_classes(tmp_path)
    (tmp_path / 'val.txt').write_text(text)
    with pytest.raises(SetupError, match=message):
        FolderDataset(tmp_path, 'val', ann_file='val.txt')


def test_numbered_folders_make_a_number_ambiguous(tmp_path):
    names = [str(number) for number in range(11)]
    write_images(write_classes(tmp_path, names, count=1, splits=['train']), 'val/a.png')
    (tmp_path / 'val.txt').write_text('a.png 2\n')
    with pytest.raises(SetupError, match="'2' may mean the folder of that name, or '10'"):
        FolderDataset(tmp_path, 'val', ann_file='val.txt')
    assert rows(FolderDataset(tmp_path, 'val', ann_file='val.txt', classes=names)) == [('a.png', 2)]
    assert dict(rows(FolderDataset(tmp_path, 'train', classes=names)))['2/0.png'] == 2
