import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch import Callback
from torch.utils.data._utils.pin_memory import pin_memory

from pagnn_lightning import InputError
from pagnn_lightning.data import EstimationData, PrecodingData, Ranges, Rayleigh
from pagnn_lightning.data.split import Split
from pagnn_lightning.data.stream import Shard, TrainingStream
from pagnn_lightning.policies import PAGNNPrecoder
from pagnn_lightning.tasks import PrecodingTask
from tests.helpers import quiet_trainer


def stream(batch_size=4, seed=0, samples=None, ranges=None, shard=None, **settings):
    settings |= {"seed": seed, "train_samples": samples, "train_ranges": ranges}
    data = PrecodingData(antennas=4, users=2, **settings)
    return TrainingStream(data, batch_size, shard or Shard())


def fingerprints(batches):
    """One number for each sample, which depends on both its channel and its noise."""
    srs = [batch.observation.srs[:, 0, 0, 0].real for batch in batches if batch]
    return [round(value, 5) for value in torch.cat(srs).tolist()]


def first(batches, count):
    return fingerprints(batches[position] for position in range(count))


def test_the_test_set_is_the_same_in_every_release():
    srs = PrecodingData(test_samples=1).fixed_set(Split.TEST)[0].observation.srs
    assert complex(srs[0, 3, 2, 1]) == pytest.approx(-0.601112 + 0.580737j, abs=1e-5)


def test_a_batch_depends_on_seed_and_position_alone():
    assert fingerprints([stream()[7]]) == first(stream(), 8)[-4:]
    assert not set(first(stream(seed=1), 8)) & set(first(stream(), 8))


@given(st.integers(1, 4), st.integers(1, 5))
def test_ranks_share_out_the_samples_of_one_process(ranks, batch_size):
    shards = [stream(batch_size, shard=Shard(rank, ranks)) for rank in range(ranks)]
    together = fingerprints(shard[position] for position in range(3) for shard in shards)
    assert together == pytest.approx(first(stream(batch_size * ranks), 3), abs=2e-5)


def test_ranges_of_sizes_alone_keep_ranks_from_the_samples_of_one_process():
    def is_shared_out(ranges):
        shards = [stream(ranges=ranges, shard=Shard(rank, 4)) for rank in range(4)]
        together = fingerprints(shard[position] for position in range(3) for shard in shards)
        assert len(set(together)) == len(together)
        return together == pytest.approx(first(stream(16, ranges=ranges), 3), abs=2e-5)

    assert is_shared_out(Ranges(uplink_snr_db=(0, 20), clusters=(1, 4)))
    assert not is_shared_out(Ranges(antennas=(2, 8)))


@pytest.mark.parametrize("workers", [0, 2])
def test_a_trainer_gets_the_streams_own_tensors_however_they_are_drawn(workers):
    class Keep(Callback):
        def on_train_batch_start(self, trainer, task, batch, index):
            drawn = stream()[index]
            pairs = [
                (batch.observation.srs, drawn.observation.srs),
                (batch.truth.channel, drawn.truth.channel),
            ]
            for sent, wanted in [*pairs, (batch.truth.rays.gain, drawn.truth.rays.gain)]:
                assert torch.equal(sent, wanted)
            assert batch.observation.srs.stride() == drawn.observation.srs.stride()

    data = PrecodingData(antennas=4, users=2, batch_size=4, num_workers=workers)
    trainer = quiet_trainer(max_steps=40, limit_val_batches=0, callbacks=[Keep()])
    trainer.fit(PrecodingTask(PAGNNPrecoder(width=2, layers=1)), data)
    assert trainer.global_step == 40


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_script_that_leaves_its_workers_running_ends_at_once(start):
    script = f"""
import atexit
atexit.register(lambda: print(worker.exitcode))  # It runs last, after the worker has ended.
import multiprocessing
from pagnn_lightning.data import PrecodingData
multiprocessing.set_start_method({start!r})
batches = iter(PrecodingData(antennas=4, users=2, num_workers=1).train_dataloader())
next(batches)
(worker,) = multiprocessing.active_children()
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert ended.stdout == "0\n"  # One that waited out its grace period ends by SIGALRM.


def test_pinning_reaches_every_tensor_of_a_batch(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor.to("meta"))
    pinned = pin_memory(stream()[0])
    truth = pinned.truth
    parts = [
        pinned.observation.srs,
        truth.channel,
        *vars(truth.rays).values(),
        truth.clusters.azimuth,
    ]
    assert all(part.is_meta for part in parts if part is not None)


def test_splits_are_disjoint_and_ignore_the_training_seed():
    def held_out(seed, split):
        data = PrecodingData(antennas=4, users=2, seed=seed, val_samples=50, test_samples=50)
        return fingerprints(data.fixed_set(split))

    val, test = held_out(0, Split.VAL), held_out(0, Split.TEST)
    assert (val, test) == (held_out(5, Split.VAL), held_out(5, Split.TEST))
    assert len({*val, *test, *first(stream(50), 1)}) == 150


@given(st.integers(1, 4), st.integers(1, 5), st.integers(1, 20))
def test_a_fixed_set_is_covered_once_by_equally_long_shards(ranks, batch_size, samples):
    whole = EstimationData(antennas=4, test_samples=samples).fixed_set(Split.TEST)
    shards = [replace(whole, batch_size=batch_size, shard=Shard(r, ranks)) for r in range(ranks)]
    assert len({len(shard) for shard in shards}) == 1
    seen = fingerprints(batch for shard in shards for batch in shard)
    assert sorted(seen) == pytest.approx(sorted(fingerprints(whole)), abs=2e-5)


def test_a_sample_count_freezes_channels_and_noise():
    seen = first(stream(samples=10), 5)
    assert len(set(seen)) == 10
    assert sorted(seen[:10]) == sorted(seen[10:])
    assert seen[:10] != seen[10:]


def test_ranges_are_drawn_batch_by_batch_and_alike_on_all_ranks():
    ranges = Ranges(
        (2, 5), (1, 3), (1, 2), uplink_snr_db=(0, 20), speed_kmh=(3, 60), clusters=(1, 4)
    )
    mine, other = (stream(ranges=ranges, shard=Shard(rank, 2)) for rank in range(2))
    batches = [mine[position] for position in range(60)]
    shapes = [batch.observation.srs.shape for batch in batches]
    assert [set(sizes) for sizes in zip(*shapes, strict=True)][1:] == [
        {2, 3, 4, 5},
        {1, 2, 3},
        {1, 2},
    ]
    assert {batch.truth.clusters.azimuth.shape[-1] for batch in batches} == {1, 2, 3, 4}
    noise, doppler = (
        {getattr(b.observation, n) for b in batches} for n in ("noise_power", "doppler")
    )
    assert len(noise) == len(doppler) == 60
    assert 0.005 <= min(noise) < max(noise) <= 0.5
    assert 0.0097 <= min(doppler) < max(doppler) <= 0.1946
    assert other[9].observation.noise_power == batches[9].observation.noise_power
    assert not set(fingerprints([other[9]])) & set(fingerprints([batches[9]]))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Ranges(antennas=(8, 4)), "end of the antennas range"),
        (lambda: EstimationData(train_ranges=Ranges(antennas=(8, 5000))), "at most 4,096"),
        (
            lambda: EstimationData(source=Rayleigh(), train_ranges=Ranges(clusters=(1, 2))),
            "no clusters",
        ),
        (lambda: EstimationData(train_samples=9, train_ranges=Ranges(users=(1, 2))), "freezes"),
        (lambda: EstimationData(antennas=4096, users=1024, subframes=2), "at most 4,194,304"),
        (lambda: PrecodingData(downlink_subframe=0), "downlink_subframe must be at least 1"),
        (lambda: PrecodingData(uplink_snr_db=float("nan")), "finite"),
    ],
)
def test_impossible_settings_are_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_ranks_can_share_one_batch():
    data = PrecodingData(batch_size=256, shares_batch=True)
    assert [data.batch_of_a_rank(ranks) for ranks in (1, 4, 8)] == [256, 64, 32]
    assert PrecodingData(batch_size=256).batch_of_a_rank(4) == 256
    with pytest.raises(InputError, match="3 ranks can't share a batch of 256"):
        data.batch_of_a_rank(3)
