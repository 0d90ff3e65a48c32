# CIFAR's reader gives RGB arrays. Test images are enlarged whole.
cifar_preprocessor = dict(to_rgb=False)
cifar_test = dict(
    split='test',
    pipeline=[
        dict(type='Resize', scale=224, backend='pillow', interpolation='bicubic'),
        dict(type='PackInputs'),
    ],
)
