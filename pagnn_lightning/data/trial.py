"""Trying a user's ``draw`` out, since its usual mistakes would spoil results without a sign."""

from typing import TYPE_CHECKING

import torch

from pagnn_lightning.data.batch import Batch
from pagnn_lightning.data.split import Split
from pagnn_lightning.data.stream import fixed_draws
from pagnn_lightning.errors import InputError
from pagnn_lightning.isolation import own_random_numbers
from pagnn_lightning.radio.devices import tensors_in

if TYPE_CHECKING:
    from pagnn_lightning.data.sampled import SampledData


@own_random_numbers()
def trial_batch(data: "SampledData", split: Split) -> Batch:
    """Draw the split's first sample twice, check that both are the same batch, and return it."""
    name = f"{type(data).__name__}.draw"
    batch = data.draw(fixed_draws(split, [0]), split)
    again = data.draw(fixed_draws(split, [0]), split)
    if not isinstance(batch, Batch):
        raise InputError(f"{name} must return a Batch, but returned a {type(batch).__name__}.")
    if not any(tensor.shape[:1] == (1,) for tensor in tensors_in(batch.observation)):
        raise InputError(
            f"{name} must give an observation that is a tensor [sample, ...], or a dict or a "
            "dataclass of those, with one sample for each of draws.indices."
        )
    try:
        torch.testing.assert_close(tensors_in(batch), tensors_in(again), equal_nan=True)
    except AssertionError:
        raise InputError(
            f"{name} gave two different values for the same sample, so no two runs would have the "
            "same test set; take all random numbers from `draws`."
        ) from None
    return batch
