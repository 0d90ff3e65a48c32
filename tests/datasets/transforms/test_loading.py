import pickle
import struct
from pathlib import Path

import cv2
import numpy as np
import pytest
from mmcv.transforms import Compose, LoadImageFromFile
from mmengine import Config
from mmpretrain.datasets.transforms import RandomResizedCrop
from mmpretrain.registry import TRANSFORMS
from PIL import Image, ImageFile

from mmet.curriculum import SampleStage, use_stage
from mmet.datasets import decoding
from mmet.datasets.transforms import LoadImage, LoadLowFreqResizedCrop, LoadResizedCrop
from mmet.errors import SetupError, UnreadableImageError
from mmet.functional import resize_image
from tests.functional.signals import as_image, band_noise, difference, picture

CONFIGS = Path(__file__).resolve().parents[3] / 'configs'
BGR = picture(60, 80)
RGB = Image.fromarray(BGR[..., ::-1])
WHOLE = dict(crop_ratio_range=(1, 1), aspect_ratio_range=(1, 1))
LOADERS = [LoadImage(), LoadResizedCrop(16), LoadLowFreqResizedCrop(16)]


def oriented(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return dict(exif=exif.tobytes())


def with_alpha(image):
    image = image.copy()
    image.putalpha(RGB.getchannel('B'))
    return image


# For each file name: the image, and how Pillow saves it.
KINDS = {
    'plain.jpg': (RGB, {}),
    'full chroma é.JPG': (RGB, dict(subsampling=0, optimize=True)),
    'grey.jpg': (RGB.convert('L'), {}),
    'cmyk.jpg': (RGB.convert('CMYK'), {}),
    'progressive.jpg': (RGB, dict(progressive=True)),
    'restarts.jpg': (RGB, dict(restart_marker_rows=1)),
    'bad_exif.jpg': (RGB, dict(exif=b'Exif\0\0nonsense')),
    **{f'exif{turn}.jpg': (RGB, oriented(turn)) for turn in range(10)},
    'tiny.jpg': (RGB.resize((1, 1)), {}),
    'wide.jpg': (RGB.resize((700, 2)), {}),
    'tall.png': (RGB.resize((1, 700)), {}),
    'png.JPEG': (RGB, dict(format='PNG')),
    'palette.png': (RGB.quantize(), dict(transparency=bytes(range(256)))),
    'alpha.png': (with_alpha(RGB), {}),
    'grey_alpha.png': (with_alpha(RGB.convert('L')), {}),
    'bilevel.png': (Image.fromarray(np.indices((60, 80))[1] % 30 > 14), {}),
    'grey16.png': (Image.fromarray(BGR[..., 0].astype(np.uint16) * 257), {}),
    'grey16.tiff': (Image.fromarray(BGR[..., 0].astype(np.uint16) * 257), {}),
    'image.webp': (RGB, {}),
    'image.bmp': (RGB, {}),
    'image.tiff': (RGB, {}),
}


@pytest.fixture(params=[decoding.simplejpeg, None], ids=['default', 'fallback'])
def either_decoder(request, monkeypatch):
    monkeypatch.setattr(decoding, 'simplejpeg', request.param)


def save(path, image=RGB, **options):
    image.save(path, **options)
    return path


def load(transform, path, seed=0):
    np.random.seed(seed)
    return transform(dict(img_path=str(path)))


def stock_crop(size, interpolation, **ranges):
    crop = RandomResizedCrop(size, interpolation=interpolation, backend='pillow', **ranges)
    return Compose([LoadImageFromFile(), crop])


def assert_same_picture(actual, expected, mean=0.6):
    """Recent Pillow resizes the height of a tall crop first, which clips a few overshoots differently."""
    error = difference(actual, expected)
    assert error.mean() < mean and (error > 2).mean() < 0.005


@pytest.mark.usefixtures('either_decoder')
@pytest.mark.parametrize('name', KINDS)
def test_every_kind_of_file_gives_the_stock_picture_on_every_path(name, tmp_path):
    image, options = KINDS[name]
    path = save(tmp_path / name, image, **options)
    pairs = [
        (LoadImage(), LoadImageFromFile()),
        (LoadResizedCrop(32), stock_crop(32, 'bicubic')),
        (LoadLowFreqResizedCrop(24), stock_crop(24, 'lanczos')),
    ]
    for seed in range(4):
        for ours, stock in pairs:
            actual, expected = load(ours, path, seed), load(stock, path, seed)
            assert actual['img'].dtype == np.uint8 and actual['img'].flags.writeable
            # Pillow and OpenCV round CMYK to colours one level apart.
            assert_same_picture(actual['img'], expected['img'], mean=1.2 if 'cmyk' in name else 0.6)
            assert actual['ori_shape'] == expected['ori_shape']
            assert actual['img_shape'] == actual['img'].shape[:2]


@pytest.mark.parametrize('name', ['deep.png', 'deep.tiff'])
def test_16_bit_colour_keeps_its_high_byte(name, tmp_path):
    cv2.imwrite(str(tmp_path / name), BGR.astype(np.uint16) * 257)
    np.testing.assert_array_equal(load(LoadImage(), tmp_path / name)['img'], BGR)


@pytest.mark.parametrize('name', ['turned.png', 'turned.webp', 'turned.tiff'])
def test_other_formats_are_turned_upright_once(name, tmp_path):
    results = load(LoadImage(), save(tmp_path / name, lossless=True, **oriented(6)))
    np.testing.assert_array_equal(results['img'], np.rot90(BGR, -1))
    assert results['ori_shape'] == (80, 60)


@pytest.mark.parametrize('options', [*(dict(subsampling=kind) for kind in range(3)), dict(restart_marker_rows=1)])
@pytest.mark.parametrize('reduction', [1, 2, 8])
def test_decoding_that_stops_early_gives_the_same_rows(options, reduction, tmp_path):
    path = save(tmp_path / 'a.jpg', Image.fromarray(picture(203, 50)), **options)
    encoded = decoding.open_image(str(path), path.read_bytes())
    whole = encoded.decode(reduction=reduction)
    assert whole.shape == (-(-203 // reduction), -(-50 // reduction), 3)
    for rows in range(1, 204):
        needed = -(-rows // reduction)
        np.testing.assert_array_equal(encoded.decode(rows, reduction)[:needed], whole[:needed])
    stops_early = decoding.simplejpeg is not None and b'\xff\xdd' not in encoded.data
    assert (len(encoded.decode(20, reduction)) < len(whole)) == stops_early


def test_a_file_that_the_fast_decoder_refuses_goes_to_the_general_one(tmp_path, monkeypatch):
    class Refusing:
        def decode_jpeg(*args, **kwargs):
            raise ValueError('unsupported')

    monkeypatch.setattr(decoding, 'simplejpeg', Refusing)
    path = save(tmp_path / 'a.jpg')
    assert difference(load(LoadImage(), path)['img'], cv2.imread(str(path))).max() <= 2


def test_the_decoders_agree_on_damaged_files(tmp_path, monkeypatch):
    def outcome(data, decoder, rows=None):
        monkeypatch.setattr(decoding, 'simplejpeg', decoder)
        try:
            return decoding.open_image('a.jpg', data, max_pixels=10**5).decode(rows)[:8].tobytes()
        except UnreadableImageError:
            return None

    whole, fast, random = save(tmp_path / 'a.jpg').read_bytes(), decoding.simplejpeg, np.random.RandomState(0)
    refused = 0
    for _ in range(300):
        data = bytearray(whole)
        data[random.randint(len(data))] = random.choice([0xFF, random.randint(256)])
        general = outcome(bytes(data), None)
        for rows in (None, 8):
            assert (outcome(bytes(data), fast, rows) is None) == (general is None)
        refused += general is None
    assert 30 < refused < 270


@pytest.mark.parametrize('shape', [(375, 500), (150, 150), (1, 1), (3, 400), (400, 3)])
@pytest.mark.parametrize(
    'settings', [{}, dict(max_attempts=0), dict(crop_ratio_range=(0.9, 1), aspect_ratio_range=(1.5, 2))]
)
def test_a_seed_gives_the_stock_box(shape, settings):
    ours, stock, img = LoadResizedCrop(8, **settings), RandomResizedCrop(8, **settings), np.empty(shape)
    np.random.seed(0)
    boxes = [ours._draw_box(*shape) for _ in range(200)]
    np.random.seed(0)
    assert boxes == [stock.rand_crop_params(img) for _ in range(200)]


def test_crop_boxes_have_the_stock_distribution(tmp_path):
    y, x = np.mgrid[:90, :120]
    path = save(tmp_path / 'a.bmp', Image.fromarray(np.dstack([2 * x, 2 * y, x]).astype(np.uint8)))
    ranges = dict(crop_ratio_range=(0.2, 0.9), aspect_ratio_range=(0.5, 1.5))

    def boxes(transform, seeds):
        crops = np.array([load(transform, path, seed)['img'][..., 1:] for seed in seeds], float)
        start, end = crops[:, 0, 0], crops[:, -1, -1]
        return np.sort(np.concatenate([start, end - start], axis=1), axis=0).T

    ours = boxes(LoadLowFreqResizedCrop(16, **ranges), range(500))
    for a, b in zip(ours, boxes(stock_crop(16, 'lanczos', **ranges), range(500, 1000))):
        gap = np.abs(np.searchsorted(a, a, 'right') - np.searchsorted(b, a, 'right')).max() / 500
        assert gap < 0.123  # Kolmogorov-Smirnov, at the 0.1% level.


@pytest.mark.parametrize(('side', 'reduction'), [(224, 1), (576, 1), (1152, 2), (2304, 4)])
def test_the_fast_path_meets_the_aliasing_limits(side, reduction, tmp_path, monkeypatch):
    reductions, decode = [], decoding.EncodedImage.decode
    monkeypatch.setattr(decoding.EncodedImage, 'decode', lambda *args: reductions.append(args[2]) or decode(*args))

    def energy_let_through(low, high):
        img = as_image(band_noise(side, low, high))
        path = save(tmp_path / 'a.jpg', Image.fromarray(img), quality=100)
        return load(LoadLowFreqResizedCrop(96, **WHOLE), path)['img'].var() / img[..., 0].var()

    assert energy_let_through(1.25 * 48, side) < 0.005
    assert energy_let_through(0, 0.75 * 48) > 0.95
    assert reductions == [reduction] * 2


@pytest.mark.usefixtures('either_decoder')
@pytest.mark.parametrize('options', [dict(progressive=True), *map(oriented, range(1, 9))])
@pytest.mark.parametrize('shape', [(203, 181), (481, 449)])
def test_reduced_decoding_crops_the_same_place(shape, options, tmp_path):
    path = save(tmp_path / 'a.jpg', Image.fromarray(picture(*shape)), quality=95, **options)
    ranges = dict(crop_ratio_range=(0.75, 1))
    for seed in range(4):
        ours = load(LoadLowFreqResizedCrop(8, **ranges), path, seed)['img']
        error = difference(ours, load(stock_crop(8, 'lanczos', **ranges), path, seed)['img'])
        assert error.mean() < 0.7 and error.max() <= 6


def test_photographs_match_the_stock_pipeline(shared):
    for seed, path in enumerate(sorted((shared / 'data/imagenet_photos').iterdir())[::5]):
        for ours, size, kernel in (
            (LoadResizedCrop, 224, 'bicubic'),
            (LoadLowFreqResizedCrop, 96, 'lanczos'),
        ):
            expected = load(stock_crop(size, kernel), path, seed)['img']
            assert_same_picture(load(ours(size), path, seed)['img'], expected)


@pytest.mark.usefixtures('either_decoder')
@pytest.mark.parametrize('suffix', ['jpg', 'png', 'webp', 'bmp', 'tiff'])
@pytest.mark.parametrize('share', [0, 0.002, 0.1, 0.9])
def test_a_truncated_file_is_refused_by_path(suffix, share, tmp_path, monkeypatch):
    monkeypatch.setattr(ImageFile, 'LOAD_TRUNCATED_IMAGES', True)
    path = save(tmp_path / f'cut.{suffix}')
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    for loader in LOADERS:
        with pytest.raises(UnreadableImageError, match=f'cut.{suffix}'):
            load(loader, path)
    assert ImageFile.LOAD_TRUNCATED_IMAGES


@pytest.mark.parametrize('name', ['missing.jpg', 'folder.jpg', 'page.jpg', 'hollow.jpg', 'float.tiff'])
def test_what_is_not_an_image_is_refused_by_path(name, tmp_path):
    (tmp_path / 'folder.jpg').mkdir()
    (tmp_path / 'page.jpg').write_text('<html>404</html>')
    (tmp_path / 'hollow.jpg').write_bytes(b'\xff\xd8' + bytes(50) + b'\xff\xd9')
    save(tmp_path / 'float.tiff', RGB.convert('F'))
    for loader in LOADERS:
        with pytest.raises(UnreadableImageError, match=name):
            load(loader, tmp_path / name)


@pytest.mark.usefixtures('either_decoder')
def test_the_pixel_limit_is_checked_before_decoding(tmp_path, monkeypatch):
    png, jpeg = save(tmp_path / 'a.png'), save(tmp_path / 'a.jpg')
    assert load(LoadImage(max_pixels=4800), png)['img'].shape == (60, 80, 3)
    data = bytearray(jpeg.read_bytes())
    struct.pack_into('>HH', data, data.index(b'\xff\xc0') + 5, 10_000, 10_000)
    jpeg.write_bytes(data)

    monkeypatch.setattr(ImageFile.ImageFile, 'load', lambda self: pytest.fail('decoded'))
    monkeypatch.setattr(decoding.EncodedImage, 'decode', lambda *args: pytest.fail('decoded'))
    with pytest.raises(UnreadableImageError, match=r'a\.png has 80x60 pixels.*max_pixels'):
        load(LoadResizedCrop(max_pixels=4799), png)
    with pytest.raises(UnreadableImageError, match=r'a\.jpg has 10000x10000 pixels'):
        load(LoadImage(), jpeg)


@pytest.mark.parametrize('img', [BGR[:32, :32], BGR[:32, :32, 0]], ids=['colour', 'grey'])
def test_an_image_that_the_dataset_holds_is_used(img):
    assert LoadImage()(dict(img=img))['img'] is img
    results = LoadLowFreqResizedCrop(16, **WHOLE)(dict(img=img))
    np.testing.assert_array_equal(results['img'], resize_image(img, (16, 16)))
    assert results['ori_shape'] == (32, 32)


def test_paths_and_file_back_ends_work_in_a_spawned_worker(tmp_path):
    path = save(tmp_path / 'a.png')
    crop = pickle.loads(pickle.dumps(LoadResizedCrop((8, 12), backend_args=dict(backend='local'))))
    assert crop(dict(img_path=path))['img'].shape == (8, 12, 3)


def test_the_fast_size_is_the_argument_then_the_stage_then_the_final_size():
    def side(**settings):
        return len(LoadLowFreqResizedCrop(**settings)(dict(img=BGR))['img'])

    with use_stage(SampleStage(16, 32)):
        assert (side(size=8), side(final_size=24), side()) == (8, 16, 16)
    assert (side(size=8, final_size=24), side(final_size=24)) == (8, 24)
    with pytest.raises(SetupError, match='final_size'):
        side()


def test_the_fast_path_follows_a_stage_that_is_not_square():
    with use_stage(SampleStage(16, 32, shape=(32, 16), final_shape=(64, 32))):
        actual = LoadLowFreqResizedCrop(**WHOLE)(dict(img=BGR[:, :60]))
    assert_same_picture(actual['img'], np.array(Image.fromarray(BGR[:, :60]).resize((16, 32), Image.LANCZOS)))
    assert LoadLowFreqResizedCrop(final_size=(64, 32))(dict(img=BGR))['img_shape'] == (64, 32)


@pytest.mark.parametrize('name', ['plain.jpg', 'grey.jpg', 'alpha.png', 'grey16.png'])
def test_one_channel_is_the_stock_loaders_grey(name, tmp_path):
    path, grey = save(tmp_path / name, KINDS[name][0]), dict(color_type='grayscale')
    for ours, kernel in (
        (LoadImage(**grey), None),
        (LoadResizedCrop(24, **grey), 'bicubic'),
        (LoadLowFreqResizedCrop(24, **grey), 'lanczos'),
    ):
        crop = [RandomResizedCrop(24, interpolation=kernel, backend='pillow')] if kernel else []
        expected = load(Compose([LoadImageFromFile(**grey), *crop]), path)['img']
        assert expected.ndim == 2 and difference(load(ours, path)['img'], expected).mean() < 1


@pytest.mark.parametrize(
    'setting',
    [
        dict(scale=0),
        dict(interpolation='nearest'),
        dict(crop_ratio_range=(1, 0.5)),
        dict(crop_ratio_range=0.5),
        dict(aspect_ratio_range=(0, 1)),
        dict(max_attempts=-1),
        dict(max_pixels=None),
        dict(color_type='grey'),
    ],
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(SetupError, match=next(iter(setting))):
        LoadResizedCrop(**setting)


@pytest.mark.parametrize(('name', 'augmented_at'), [('swin_t', 224), ('swin_t_fast', 96)])
def test_shipped_pipelines_in_and_out_of_a_stage(name, augmented_at, tmp_path):
    steps = [TRANSFORMS.build(step) for step in Config.fromfile(CONFIGS / f'et++/{name}.py').train_pipeline]
    path = save(tmp_path / 'a.jpg')
    assert load(Compose(steps), path)['inputs'].shape == (3, 224, 224)
    with use_stage(SampleStage(96, 224, 0.1, 0.1)):
        packed = load(Compose(steps), path)
        augmented = load(Compose(steps[:3]), path)['img']
    assert type(steps[2]).__name__ == 'CurriculumRandAugment' and len(augmented) == augmented_at
    assert packed['inputs'].shape == (3, 96, 96) and packed['inputs'].numpy().dtype == np.uint8
    assert packed['data_samples'].img_path == str(path)


@pytest.mark.parametrize('ground', ['white', 'black'])
@pytest.mark.parametrize('cache_mb', [0, 1])
def test_alpha_gives_what_a_viewer_shows(tmp_path, ground, cache_mb):
    image = with_alpha(RGB.crop((0, 0, 80, 60)))
    image.save(tmp_path / 'a.png', **oriented(3))
    shown = Image.alpha_composite(Image.new('RGBA', image.size, ground), image).rotate(180)
    whole = dict(max_attempts=0, aspect_ratio_range=(0.1, 10), cache_mb=cache_mb, alpha=ground)
    for loader in (LoadImage(alpha=ground), LoadResizedCrop((60, 80), **whole)):
        found = loader(dict(img_path=tmp_path / 'a.png'))['img']
        np.testing.assert_allclose(found[..., ::-1], np.asarray(shown)[..., :3].astype(int), atol=1)


@pytest.mark.parametrize(
    'name, stored, levels',
    [
        ('colour.png', BGR.astype(np.uint16) * 4 + 1000, (1000, 2020)),
        ('colour.tif', BGR.astype(np.uint16) * 4 + 1000, (1000, 2020)),
        ('grey.png', BGR[..., 0].astype(np.uint16) * 16, (0, 4080)),
        ('float.tif', BGR[..., 0].astype(np.float32) / 255 - 1, (-1, 0)),
        ('eight_bits.png', BGR, (0, 4080)),
    ],
)
def test_levels_become_black_and_white(tmp_path, name, stored, levels):
    cv2.imwrite(str(tmp_path / name), stored)
    found = LoadImage(levels=levels)(dict(img_path=tmp_path / name))['img']
    np.testing.assert_array_equal(found, BGR if stored.ndim == 3 else BGR[..., [0, 0, 0]])
