"""The model index and the model-zoo page against the configs."""

import re
from functools import cache

import pytest
from modelindex.load_model_index import load

from tests.configs.figures import IMAGENET_1K
from tests.configs.resolved import NAMES, parameters_of, plan_of
from tests.models.tiny import CONFIGS

ROOT = CONFIGS.parent


@cache
def entries():
    index = load(str(ROOT / 'model-index.yml'))
    assert {model.in_collection for model in index.models} == {collection.name for collection in index.collections}
    assert len({model.name for model in index.models}) == len(index.models)
    return {model.data['Config']: model.metadata.data for model in index.models}


def test_index_lists_every_config_with_its_figures():
    assert set(entries()) == {f'configs/{name}.py' for name in NAMES}
    for name in NAMES:
        metadata, plan = entries()[f'configs/{name}.py'], plan_of(name)
        listed = metadata['Parameters'], metadata['Epochs'], metadata['Batch Size']
        assert listed == (parameters_of(name), plan.budget, plan.total_batch_size), name


@pytest.mark.parametrize('model', IMAGENET_1K)
def test_index_and_page_give_the_models_costs(model):
    figures, page = IMAGENET_1K[model], (ROOT / 'docs/model-zoo.md').read_text(encoding='utf-8')
    assert entries()[f'configs/et++/{model}.py']['FLOPs'] / 1e9 == pytest.approx(figures.gmacs[-1], abs=1e-3)
    parameters, gmacs = re.search(rf'^\| \[{model}\]\S+ \| (.+?) \| (.+?) \|', page, re.MULTILINE).groups()
    assert parameters == f'{figures.parameters:,}'
    assert [float(value) for value in gmacs.split('/')] == pytest.approx(figures.gmacs, abs=0.011)
