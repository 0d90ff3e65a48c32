"""Package layout. The metadata is in pyproject.toml."""

from setuptools import find_namespace_packages, setup

# configs/ is installed as mmet/configs/, so that shipped configs are found outside a checkout.
setup(
    packages=[*find_namespace_packages(include=['mmet', 'mmet.*']), 'mmet.configs'],
    package_dir={'mmet.configs': 'configs'},
    package_data={'mmet': ['py.typed'], 'mmet.configs': ['**/*.py']},
    include_package_data=False,
)
