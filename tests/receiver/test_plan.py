"""The plan says what will be done, and the functions and the commands take the same options."""

import inspect
import re
import warnings
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch

import pagnn_lightning as package
from pagnn_lightning import InputError, plan
from pagnn_lightning.policies import Estimate, Estimator, OutdatedRZFPrecoder, Precoder
from pagnn_lightning.radio import UniformArray
from pagnn_lightning.receiver.read import InMemory
from tests.helpers import SMALL, draw, runs
from tests.receiver.calls import INPUTS, SHUFFLE, band, link, outcome

FUNCTIONS = {"estimation": package.estimate, "precoding": package.precode}
COMMANDS = {"estimation": ["estimate"], "precoding": ["precode", "--downlink-snr-db=10"]}
NEEDED = {"estimation": {}, "precoding": {"downlink_snr_db": 10}}


def precoding_plan(name):
    make, options = INPUTS[name]
    return plan(make(), "precoding", downlink_snr_db=10, **options)


@pytest.mark.parametrize(
    ("name", "choice", "value", "reason"),
    [
        ("plain", "noise_power", pytest.approx(0.05, rel=0.3), "measured"),
        ("given noise", "noise_power", 0.05, "given; the SRS shows 0.0"),
        ("plain", "channel_power", pytest.approx(1, rel=0.3), "less the noise's"),
        ("plain", "max_doppler_hz", pytest.approx(97.3, rel=0.2), "measured"),
        ("fast", "max_doppler_hz", pytest.approx(250, rel=0.2), "measured"),
        ("wrong speed", "max_doppler_hz", pytest.approx(150), "given; the SRS shows"),
        ("offset", "phase_steps", "taken out", "carrier frequency offset of 14"),
        ("jumps", "phase_steps", "taken out", "jump"),
        ("polarised", "polarizations", 2, "by itself"),
        ("band", "subcarriers", 24, "together"),
        ("shuffled subcarriers", "subcarriers", 24, "by itself, since the subcarriers seem"),
        ("shuffled subcarriers", "model", "adaptive", "precoding-adaptive-ula"),
        ("shuffled ports", "array", "unknown", "does not fit ula"),
    ],
)
def test_each_choice_has_its_value_and_its_reason(name, choice, value, reason):
    made = precoding_plan(name)
    assert made.choices[choice].value == value
    assert re.search(f"(?m)^{choice} .*{reason}", str(made))


@pytest.mark.parametrize("name", ["plain", "jumps", "spacing", "few subcarriers", "varying gain"])
def test_a_plan_is_silent_and_lists_the_warnings_of_the_call(name):
    with warnings.catch_warnings(action="error"):
        made = precoding_plan(name)
    make, options = INPUTS[name]
    assert [*made.warnings] == outcome(
        lambda: package.precode(make(), downlink_snr_db=10, **options)
    )[1]
    with pytest.raises(FrozenInstanceError):
        made.setting = None


@pytest.mark.filterwarnings("ignore:The subcarriers")
def test_a_fallback_does_not_read_the_input_again(monkeypatch):
    passes, blocks = [], InMemory.blocks
    monkeypatch.setattr(InMemory, "blocks", lambda source: passes.append(1) or blocks(source))
    package.estimate(band(antennas=16)[..., SHUFFLE])
    assert len(passes) == 2


@pytest.mark.parametrize("task", FUNCTIONS)
def test_the_defaults_that_a_signature_shows_are_those_that_are_used(task):
    function = FUNCTIONS[task]
    _, *parameters = inspect.signature(function).parameters.values()
    shown = {parameter.name: parameter.default for parameter in parameters}
    needed = NEEDED[task]
    np.testing.assert_array_equal(function(link(), **shown | needed), function(link(), **needed))
    with pytest.raises(TypeError, match="snr_db"):  # Only the commands have it.
        function(link(), snr_db=10)


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize(
    ("task", "flag", "option"),
    [
        ("estimation", "--noise-power=0.5", {"noise_power": 0.5}),
        ("estimation", "--model=ls", {"model": "ls"}),
        ("estimation", "--array=upa:2x8", {"array": "upa:2x8"}),
        ("estimation", "--horizon=1,2", {"horizon": [1, 2]}),
        ("precoding", "--convention=transpose", {"convention": "transpose"}),
        ("precoding", "--max-doppler-hz=20", {"max_doppler_hz": 20}),
        ("precoding", "--downlink-snr-db=0", {"downlink_snr_db": 0}),
        ("precoding", "--user-weights=1,1,4", {"user_weights": [1, 1, 4]}),
    ],
)
def test_a_flag_changes_the_answer_as_the_functions_option_does(pagnn, task, flag, option):
    function, needed, srs = FUNCTIONS[task], NEEDED[task], np.asarray(link())
    np.save("srs.npy", srs)
    pagnn(*COMMANDS[task], "srs.npy", flag, "--output=out.npy")
    expected, plain = function(srs, **needed | option), function(srs, **needed)
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-5)
    assert np.abs(expected - plain).max() > 0.01


def test_an_array_may_be_given_as_an_object():
    expected = package.estimate(link(), 0.05, "lmmse", spacing_wavelengths=0.3)
    array = UniformArray(16, spacing_wavelengths=0.3)
    np.testing.assert_array_equal(package.estimate(link(), 0.05, "lmmse", array=array), expected)
    with pytest.raises(InputError, match="has 8 antennas, but the SRS has 16"):
        package.estimate(link(), array=UniformArray(8))


class Matched(Precoder):
    uses = ()
    joins_polarizations = True

    def forward(self, observation):
        return observation.srs[..., -1]


class Halving(Estimator):
    gives = ("variance",)

    def posterior(self, observation):
        return Estimate(observation.srs / 2, torch.full_like(observation.srs[:, :1].real, 0.25))


@pytest.mark.filterwarnings("error")
def test_a_users_policy_is_treated_as_it_declares():
    noise = INPUTS["no floor"][0]()[..., :1]  # Neither its noise nor its speed can be measured.
    precoder = package.precode(noise, None, 10, Matched(), array="upa:2x4x2")
    np.testing.assert_allclose(precoder[0], noise[0, ..., 0] / np.linalg.norm(noise[0]), 1e-5)
    _, variance = package.estimate(
        3 * band(), 0.45, Halving(), channel_power=9, return_variance=True
    )
    np.testing.assert_allclose(variance, 0.25 * 9)
    package.precode(band(subframes=1), 0.05, 10, OutdatedRZFPrecoder())  # It needs no speed.
    with pytest.raises(InputError, match="uses must be a tuple of some of"):
        type("Mistyped", (Precoder,), {"uses": ("speed",)})


@pytest.mark.filterwarnings("ignore::pagnn_lightning.OutOfRangeWarning")
@pytest.mark.parametrize("band", [{}, {"subcarriers": 24, "comb": 2, "subcarrier_group": 6}])
def test_the_pipeline_is_a_method_that_is_scored_as_a_call_would_be(pagnn, band):
    link = {"antennas": 16, "speed_kmh": 3, "subframe_s": 0.002, "srs_repetitions": 2} | band
    flags = [*SMALL, *(f"--data.{key}={value}" for key, value in link.items())]
    pagnn("test", "--config=precoding/pipeline", *flags)
    told = ["--model.policy.gives_noise=true", "--model.policy.gives_doppler=true"]
    pagnn("test", "--config=precoding/pipeline", *flags, *told)
    if not band:  # On a band it takes the speed as a prior, which a test of the weights does not.
        pagnn("test", "--config=precoding/adaptive", "--weights=adaptive", *flags)
    measured, given, *policy = (run.data.metrics["test/sum_rate"] for run in runs()[1])
    assert policy == pytest.approx([given] * len(policy), rel=1e-4)
    batch = draw("precoding", 9, users=2, **link)
    options = {"sounded": batch.observation.sounded, "subcarrier_group": 6} if band else {}
    precoder = package.precode(
        batch.observation.srs, None, 10, subframe_s=0.002, channel_power=1, **options
    )
    rate = package.radio.wideband_sum_rate if band else package.radio.sum_rate
    assert measured == pytest.approx(
        float(rate(batch.truth.channel, precoder, 0.1).mean()), rel=1e-4
    )
    assert measured != given
