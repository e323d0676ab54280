"""What release acd6dbf answered, this one does too. Never regenerate the stored answers."""

import json

import numpy as np
import pytest

from tests.helpers import REPOSITORY
from tests.inference.calls import all_calls, digest, outcome

RELEASED = json.loads((REPOSITORY / "tests/stored/acd6dbf/answers.json").read_text())
CALLS = all_calls()
# Another processor rounds otherwise, and an iterative solve may then stop one step apart.
TOLERANCE = 5e-3
ADVICE = "train a model with"  # What follows it names today's best config.


@pytest.mark.parametrize("name", RELEASED)
def test_a_call_has_its_released_result_warnings_and_error(name):
    released, released_warnings, released_error = RELEASED[name]
    arrays, warnings, error = outcome(CALLS[name])
    assert (error or "").partition(ADVICE)[0] == (released_error or "").partition(ADVICE)[0]
    assert warnings == released_warnings
    for values, (kind, gaps, (norm, *products)) in zip(arrays, released, strict=True):
        assert digest(values)[:2] == [kind, gaps]
        np.testing.assert_allclose(digest(values)[2], [norm, *products], atol=TOLERANCE * norm)
