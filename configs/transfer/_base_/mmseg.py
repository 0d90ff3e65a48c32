# This comes first in a `_base_` list, to say what to install before `mmseg::` is looked up.
# An import statement would turn the file into mmengine's other kind of config.
__import__('mmet.transfer').transfer.require('mmseg')

custom_imports = dict(imports=['mmet', 'mmet.transfer'])
auto_scale_lr = dict(enable=False, base_batch_size=16)

# For --tta: six multiples of the test scale, each also mirrored. mmseg's own multiplies the file's size.
multi_scale_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(
        type='TestTimeAug',
        transforms=[
            [dict(type='Resize', scale=(4 * side, side), keep_ratio=True) for side in range(256, 897, 128)],
            [dict(type='RandomFlip', prob=prob, direction='horizontal') for prob in (0.0, 1.0)],
            [dict(type='LoadAnnotations', reduce_zero_label=True)],
            [dict(type='PackSegInputs')],
        ],
    ),
]
