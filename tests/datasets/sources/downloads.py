"""The same few images, in each form in which ImageNet is handed out."""

import io
import json
import tarfile

import numpy as np
from PIL import Image
from scipy.io import savemat

WORDS = {'n01440764': 'tench, Tinca tinca', 'n02085620': 'Chihuahua', 'n03000134': 'fence', 'n07753592': 'banana'}
IDS, NAMES = sorted(WORDS), tuple(WORDS.values())
KIT_ORDER = [IDS[place] for place in (2, 0, 3, 1)]  # The kit's ids, and the order within archives.
KIT = 'ILSVRC2012_devkit_t12'


def jpeg(seed, label):
    pixels = np.random.default_rng(seed).integers(0, 90, (20, 24, 3), np.uint8)
    pixels[..., label % 3] += np.uint8(50 + 35 * label)
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, 'JPEG')
    return buffer.getvalue()


#: The name, the class and the bytes of each image.
TRAIN = [(f'{id}_{n}.JPEG', id, jpeg([0, IDS.index(id), n], IDS.index(id))) for id in KIT_ORDER for n in (7, 10, 2)]
VAL = [
    (f'ILSVRC2012_val_{n:08}.JPEG', IDS[label], jpeg([1, n], label))
    for n, label in enumerate([3, 0, 2, 2, 1, 0, 3, 1, 2], 1)
]


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return root


def tar(files, mode='w'):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def in_classes(folder, images):
    return {f'{folder}/{id}/{name}': data for name, id, data in images}


def flat(folder, images=VAL):
    return {f'{folder}{name}': data for name, _, data in images[::-1]}


def class_tars(folder=''):
    return {f'{folder}{id}.tar': tar({name: data for name, of, data in TRAIN if of == id}) for id in KIT_ORDER}


def kit(images=VAL, ids=KIT_ORDER):
    rows = [(n, id, WORDS.get(id, ''), 0) for n, id in enumerate(ids, 1)] + [(len(ids) + 1, 'n00001740', 'entity', 4)]
    synsets = np.array(rows, [(field, 'O') for field in ('ILSVRC2012_ID', 'WNID', 'words', 'num_children')])
    meta = io.BytesIO()
    savemat(meta, {'synsets': synsets[:, None]})
    truth = ''.join(f'{KIT_ORDER.index(id) + 1}\n' for _, id, _ in images).encode()
    return {f'{KIT}/data/meta.mat': meta.getvalue(), f'{KIT}/data/ILSVRC2012_validation_ground_truth.txt': truth}


def packed_kit(*args, **kwargs):
    return {f'{KIT}.tar.gz': tar(kit(*args, **kwargs), 'w:gz')}


def folders():
    return {**in_classes('train', TRAIN), **in_classes('val', VAL)}


def kaggle():
    rows = ''.join(f'{name[:-5]},{id} 1 2 3 4 {id} 5 6 7 8 \n' for name, id, _ in VAL[::-1])
    return {
        **in_classes('ILSVRC/Data/CLS-LOC/train', TRAIN),
        **flat('ILSVRC/Data/CLS-LOC/val/'),
        'ILSVRC/Data/CLS-LOC/test/ILSVRC2012_test_00000001.JPEG': VAL[0][2],
        'LOC_val_solution.csv': f'ImageId,PredictionString\n{rows}',
        'LOC_synset_mapping.txt': ''.join(f'{id} {words}\n' for id, words in WORDS.items()),
    }


def tiny():
    return {
        **{f'train/{id}/images/{name}': data for name, id, data in TRAIN},
        **{f'train/{id}/{id}_boxes.txt': '' for id in IDS},
        **flat('val/images/'),
        'val/val_annotations.txt': ''.join(f'{name}\t{id}\t0\t1\t2\t3\n' for name, id, _ in VAL),
        'wnids.txt': '\n'.join(KIT_ORDER),
        'words.txt': ''.join(f'{id}\t{words}\n' for id, words in {'n00001740': 'entity', **WORDS}.items()),
    }


def originals():
    return {'ILSVRC2012_img_train.tar': tar(class_tars()), 'ILSVRC2012_img_val.tar': tar(flat('')), **packed_kit()}


def parquet(names=NAMES, paths=True):
    import pyarrow
    from pyarrow.parquet import write_table

    def shard(images, label=IDS.index):
        table = pyarrow.table(
            {
                'image': [{'bytes': data, 'path': name if paths else None} for name, _, data in images],
                'label': [label(id) for _, id, _ in images],
            }
        )
        features = {'label': {'names': names, '_type': 'ClassLabel'}}
        metadata = {'huggingface': json.dumps({'info': {'features': features}})} if names else None
        buffer = io.BytesIO()
        write_table(table.replace_schema_metadata(metadata), buffer, row_group_size=3)
        return buffer.getvalue()

    return {
        **{f'data/train-{n:05}-of-00003.parquet': shard(TRAIN[n::3]) for n in range(3)},
        'data/validation-00000-of-00001.parquet': shard(VAL),
        'data/test-00000-of-00001.parquet': shard(VAL, lambda id: -1),
    }


def webdataset(info=True):
    files, splits = {}, {}
    for split, images, count, width in [('train', TRAIN, 3, 4), ('validation', VAL, 1, 2)]:
        names = [f'imagenet1k-{split}-{n:0{width}}.tar' for n in range(count)]
        splits[split] = dict(filenames=names, shard_lengths=[len(images) // count] * count)
        for n, shard in enumerate(names):
            samples = [{'cls': b'%d' % IDS.index(id), 'jpg': data, 'json': b'{}'} for _, id, data in images[n::count]]
            keys = [name[:-5] for name, _, _ in images[n::count]]
            files[shard] = tar({f'{key}.{end}': sample[end] for key, sample in zip(keys, samples) for end in sample})
    return {**files, '_info.json': json.dumps({'splits': splits})} if info else files


IN_PLACE = {
    'folders': folders,
    'kaggle': kaggle,
    'tiny': tiny,
    'unpacked': lambda: {**in_classes('train', TRAIN), **flat('val/'), **kit()},
    'unpacked with a packed kit': lambda: {**in_classes('train', TRAIN), **flat('val/'), **packed_kit()},
    'unpacked beside the tars': lambda: {
        **originals(),
        **in_classes('ILSVRC2012_img_train', TRAIN),
        **flat('ILSVRC2012_img_val/'),
    },
    'half sorted': lambda: {
        **in_classes('train', TRAIN),
        **in_classes('val', VAL[:4]),
        **flat('val/', VAL[4:]),
        **kit(),
    },
}
ARCHIVES = {
    'originals': originals,
    'class tars': lambda: {**class_tars('train/'), **flat('val/'), **kit()},
    'val in its tar': lambda: {**in_classes('train', TRAIN), 'ILSVRC2012_img_val.tar': tar(flat('')), **kit()},
    'gzipped 22k': lambda: {
        'winter21_whole.tar.gz': tar(class_tars('winter21_whole/'), 'w:gz'),
        **in_classes('val', VAL),
    },
    'parquet': parquet,
    'parquet with no names': lambda: parquet(names=None),
    'webdataset': webdataset,
    'webdataset with no info': lambda: webdataset(info=False),
}
