"""Objects are built again from their configs."""

import pytest

from pagnn_lightning.configurable import as_config, instantiate
from pagnn_lightning.data import PrecodingData, Ranges

CONFIG = {
    "class_path": "pagnn_lightning.data.PrecodingData",
    "init_args": {"users": 3, "train_ranges": {"users": [2, 3]}},
}


def test_a_dataclass_is_built_from_its_fields():
    assert instantiate(CONFIG)._arguments["train_ranges"] == Ranges(users=[2, 3])


def test_a_config_survives_a_round_trip():
    config = as_config(PrecodingData(users=3, train_ranges=Ranges(users=(2, 3))))
    assert as_config(instantiate(config)) == config


def test_a_given_argument_replaces_the_configs_which_is_then_not_built():
    broken = CONFIG | {"init_args": {"source": {"class_path": "nowhere.Source"}}}
    with pytest.raises(ImportError):
        instantiate(broken)
    source = PrecodingData().source
    assert instantiate(broken, source=source).source is source
