"""What release acd6dbf answered, this one does too. Never regenerate the stored answers."""

import json
from functools import partial

import numpy as np
import pytest

from tests.helpers import REPOSITORY
from tests.inference.calls import JOBS, all_calls, digest, outcome, wideband_outcome

RELEASED = json.loads((REPOSITORY / "tests/stored/acd6dbf/answers.json").read_text())
CALLS = all_calls()
# Another processor rounds otherwise, and an iterative solve may then stop one step apart.
TOLERANCE = 5e-3
LOOSER = {"precode: band, given": 2e-2}  # The release's own moves by 6e-3 with the instruction set.
ADVICE = "train a model with"  # What follows it names today's best config.

WIDEBAND = json.loads((REPOSITORY / "tests/stored/acd6dbf/wideband.json").read_text())
# The release said of this SRS that it does not fit its array, which it does.
FALSE_ALARMS = [f"{job}: polarised band" for job in JOBS]
# It was wrong on these. The tests of imperfect SRS hold the right answers.
CORRECTED = [
    *FALSE_ALARMS,
    *(f"{job}: wrong speed" for job in ("predict", "precode")),
    *(f"{job}: jumps" for job in ("predict", "predict with variance", "predict by wiener")),
    *(f"{job}: band with jumps" for job in ("predict", "predict with variance", "precode")),
    *(f"estimate by pagnn: {name}" for name in ("band", "comb", "band, users' noise")),
]
# With three soundings, the check corrects a few users' variances and predictions a little.
for unchecked in ("predict: offset", "predict with variance: offset", "precode: offset"):
    CALLS[unchecked] = partial(CALLS[unchecked], check=False)


@pytest.mark.parametrize("name", CORRECTED)
def test_a_corrected_call_still_has_its_released_types_and_shapes(name):
    arrays, _, error = outcome(CALLS[name])
    assert error == RELEASED[name][2]
    assert [digest(values)[:2] for values in arrays] == [part[:2] for part in RELEASED[name][0]]


@pytest.mark.parametrize("name", FALSE_ALARMS)
def test_a_small_panel_fits_its_own_array(name):
    assert outcome(CALLS[name])[1] == []


@pytest.mark.parametrize("name", [name for name in RELEASED if name not in CORRECTED])
def test_a_call_has_its_released_result_warnings_and_error(name):
    released, released_warnings, released_error = RELEASED[name]
    tolerance = LOOSER.get(name, TOLERANCE)
    if name in WIDEBAND:
        (arrays, warnings, error), released = wideband_outcome(name, CALLS[name]), WIDEBAND[name]
    else:
        arrays, warnings, error = outcome(CALLS[name])
    assert (error or "").partition(ADVICE)[0] == (released_error or "").partition(ADVICE)[0]
    assert warnings == released_warnings
    for values, (kind, gaps, (norm, *products)) in zip(arrays, released, strict=True):
        assert digest(values)[:2] == [kind, gaps]
        np.testing.assert_allclose(digest(values)[2], [norm, *products], atol=tolerance * norm)
