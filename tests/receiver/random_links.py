"""Random ordinary links and streams, and the receiver's scores on them beside doing nothing.

This judges the receiver, so it is plain NumPy and shares no code with the package's simulators.
Arrays are [sample, antenna, user, sounding, subcarrier], with one subcarrier for a narrowband link.
A "plain" link has at most one event. An "impaired" one also has one or two of the impairments of
docs/results/impairments.md. Tune on the "validation" split, and report on the "test" split.
"""

import warnings
from dataclasses import asdict, dataclass

import numpy as np

import pagnn_lightning as pagnn

SPLITS = ("validation", "test")
KINDS = ("plain", "impaired")
LINKS = {"plain": 200, "impaired": 104}
STREAMS = {"plain": 40, "impaired": 24}
STREAM_SOUNDINGS = 36
DOWNLINK_SNR_DB = 15
WORSE_DB = 1.0
WORSE_PERCENT = 5.0

# Each array's rows and columns, at half a wavelength.
ARRAYS = (("ula", 1, 4), ("ula", 1, 8), ("ula", 1, 16), ("ula", 1, 32))
ARRAYS += (("upa:2x4", 2, 4), ("upa:4x4", 4, 4))
# Clusters, rays in each, and their spread in degrees. Independent antennas each draw their own.
CHANNELS = {
    "line of sight": (1, 1, 0.0),
    "one narrow cluster": (1, 20, 2.0),
    "three clusters": (3, 10, 5.0),
    "twelve wide clusters": (12, 5, 15.0),
    "independent antennas": (20, 1, 0.0),
}
SHIFTS = (0.0, 0.005, 0.03, 0.08)  # The largest Doppler shift, in cycles a sounding.
EVENTS = ("gain up", "gain down", "burst", "lost sounding", "user joins", "none", "none", "none")
BURST_DB = 20
IMPAIRMENTS = ("frequency offset", "phase jumps", "power jumps", "missed soundings")
IMPAIRMENTS += ("dead ports", "calibration errors")
BAND_IMPAIRMENTS = ("timing jumps", "port delays", "spurs", "interpolated comb")
# Delays are in cycles a subcarrier, so 1 is the longest that the subcarriers can tell.
CLUSTER_DELAY = 0.03
RAY_DELAY = 0.003
NEXT_JUMPS = 32  # A prediction's error is the mean over so many draws of the next jump.


@dataclass(frozen=True)
class Link:
    """What a link is. `seed` picks its paths, its noise and its impairments' strengths."""

    seed: int = 0
    array: str = "ula"
    rows: int = 1
    columns: int = 16
    users: int = 4
    soundings: int = 4
    samples: int = 1
    subcarriers: int = 1
    snr_db: float = 15.0
    user_spread_db: float = 0.0
    channel: str = "three clusters"
    shift: float = 0.03
    own_speeds: bool = False
    event: str = "none"
    event_at: int = 0
    impairments: tuple[str, ...] = ()


@dataclass(frozen=True)
class Recording:
    """A link's SRS, and the truths that answers are scored on."""

    srs: np.ndarray
    received: np.ndarray  # The channel as the receiver has it, with its gain and users' offsets.
    next_received: np.ndarray  # The same one sounding on, with draws of the jump on that axis.
    downlink: np.ndarray  # With the ports' errors alone. It has one sounding more than the SRS.
    intact: np.ndarray  # False where a user's sounding is missing or lies under a burst.


def draw_link(split, kind, index, stream=False):
    """The link of that index. Events come in turn, so that few links have their exact shares."""
    random = np.random.default_rng([SPLITS.index(split), KINDS.index(kind), int(stream), index])
    array, rows, columns = ARRAYS[random.integers(len(ARRAYS))]
    soundings = STREAM_SOUNDINGS if stream else int(random.integers(2, 9))
    subcarriers = int(random.choice([1, 1, 24]))

    event = EVENTS[index % len(EVENTS)] if soundings >= 3 else "none"
    if stream:
        event_at = soundings // 2 + random.integers(-2, 3)
    elif event in ("burst", "lost sounding"):
        event_at = random.integers(soundings - 1)
    else:
        event_at = random.integers(1, soundings)
    fewest_users = 2 if event == "user joins" else 1

    impairments = ()
    if kind == "impaired":
        possible = IMPAIRMENTS + BAND_IMPAIRMENTS if subcarriers > 1 else IMPAIRMENTS
        impairments = tuple(random.choice(possible, random.integers(1, 3), replace=False).tolist())

    return Link(
        seed=int(random.integers(2**62)),
        array=array,
        rows=rows,
        columns=columns,
        users=int(random.integers(fewest_users, min(8, rows * columns) + 1)),
        soundings=soundings,
        samples=1 if stream else int(random.choice([1, 6])),
        subcarriers=subcarriers,
        snr_db=float(random.uniform(3, 32)),
        user_spread_db=float(random.choice([0, 15])),
        channel=str(random.choice(list(CHANNELS))),
        shift=float(random.choice(SHIFTS)),
        own_speeds=bool(random.integers(2)),
        event=event,
        event_at=int(event_at),
        impairments=impairments,
    )


def gaussian(random, shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


def waves(cycles, count):
    """exp(2πj · cycles · n) for n below `count`, on a new last axis."""
    return np.exp(2j * np.pi * np.asarray(cycles)[..., None] * np.arange(count))


def draw_channel(link, random, soundings):
    """A sum of rays with a mean power of 1, whose Doppler shifts follow Clarke's model."""
    clusters, rays, spread_deg = CHANNELS[link.channel]
    each_cluster = (link.samples, link.users, clusters)
    each_ray = (link.samples, link.users, clusters * rays)
    antennas = link.rows * link.columns

    def angles(limit_deg):
        centres = random.uniform(-limit_deg, limit_deg, each_cluster).repeat(rays, 2)
        return np.radians(centres + spread_deg * random.normal(size=each_ray))

    if link.channel == "independent antennas":
        steering = gaussian(random, (*each_ray, antennas))
    else:
        azimuth, elevation = angles(60), angles(20)
        down = waves(np.sin(elevation) / 2, link.rows)
        across = waves(np.sin(azimuth) * np.cos(elevation) / 2, link.columns)
        steering = (down[..., :, None] * across[..., None, :]).reshape(*each_ray, antennas)

    gains = gaussian(random, each_ray) / np.sqrt(clusters * rays)
    if link.channel == "line of sight":
        gains /= abs(gains)
    user_power = 10 ** (-random.uniform(0, link.user_spread_db, (link.users, 1)) / 10)
    gains *= np.sqrt(user_power / user_power.mean())

    shifts = link.shift * np.cos(random.uniform(0, 2 * np.pi, each_ray))
    if link.own_speeds:
        shifts *= random.uniform(0, 1, (link.samples, link.users, 1))
    delays = random.exponential(CLUSTER_DELAY, each_cluster).repeat(rays, 2)
    delays += random.exponential(RAY_DELAY, each_ray)

    over_time, over_band = waves(shifts, soundings), waves(-delays, link.subcarriers)
    return np.einsum(
        "skp,skpn,skpt,skpf->snktf", gains, steering, over_time, over_band, optimize=True
    )


def draw_port_errors(link, random):
    """Each port's fixed factor, as [antenna, 1, 1, subcarrier]."""
    antennas = link.rows * link.columns
    factors = np.ones((antennas, link.subcarriers), complex)
    if "calibration errors" in link.impairments:
        phase = np.radians(random.uniform(5, 40)) * random.uniform(-1, 1, (antennas, 1))
        gain_db = random.uniform(0, 2) * random.uniform(-1, 1, (antennas, 1))
        factors *= 10 ** (gain_db / 20) * np.exp(1j * phase)
    if "port delays" in link.impairments:
        delays = random.uniform(0.005, 0.15) * random.uniform(-1, 1, antennas)
        factors *= waves(-delays, link.subcarriers)
    if "dead ports" in link.impairments:
        count = random.integers(1, min(3, antennas // 4) + 1)
        factors[random.choice(antennas, count, replace=False)] = 0
    return factors[:, None, None]


def draw_user_offsets(link, random):
    """Each user's factor at each sounding, and NEXT_JUMPS draws of it at the sounding after.

    Nothing can know the next jump. Scored on one draw of it, a prediction would beat holding or
    zero by luck, and scored with no jump it would be punished for rightly allowing for one. So it
    is scored by its mean error over the draws, as are holding and zero.
    """
    count = link.soundings + NEXT_JUMPS
    shape = (link.samples, 1, link.users, count)
    offsets = np.ones((*shape, link.subcarriers), complex)
    if "phase jumps" in link.impairments:
        phase = np.radians(random.uniform(20, 180)) * random.uniform(-1, 1, shape)
        offsets *= np.exp(1j * phase)[..., None]
    if "power jumps" in link.impairments:
        gain_db = random.uniform(1, 4) * random.uniform(-1, 1, shape)
        offsets *= 10 ** (gain_db[..., None] / 20)
    if "timing jumps" in link.impairments:
        delays = random.uniform(0.002, 0.025) * random.uniform(-1, 1, shape)
        offsets *= waves(-delays, link.subcarriers)

    jump_chance = min(1, random.uniform(0.2, 1.4))
    jumps = random.random((*shape, 1)) < jump_chance
    times = np.minimum(np.arange(count), link.soundings)
    for index in range(1, count):
        before = offsets[:, :, :, times[index] - 1]
        offsets[:, :, :, index] = np.where(jumps[:, :, :, index], offsets[:, :, :, index], before)

    if "frequency offset" in link.impairments:
        offsets *= np.exp(2j * np.pi * random.uniform(-0.4, 0.4) * times)[:, None]
    return np.split(offsets, [link.soundings], axis=3)


def impair_band(link, random, srs):
    """The SRS with interfering tones, and with subcarriers interpolated from a comb."""
    if "spurs" in link.impairments:
        tones = random.choice(link.subcarriers, random.integers(1, 3), replace=False)
        spurs = np.zeros_like(srs)
        spurs[..., tones] = gaussian(random, (*srs.shape[:4], len(tones)))
        srs = srs + 10 ** (random.uniform(0, 20) / 20) * spurs
    if "interpolated comb" in link.impairments:
        tones = np.arange(link.subcarriers)
        comb = tones[:: random.integers(2, 5)]
        weights = np.array([np.interp(tones, comb, unit) for unit in np.eye(len(comb))])
        srs = srs[..., comb] @ weights
    return srs


def record(link):
    random = np.random.default_rng(link.seed)
    downlink = draw_channel(link, random, link.soundings + 1) * draw_port_errors(link, random)
    offsets, next_offsets = draw_user_offsets(link, random)
    received = downlink[:, :, :, :-1] * offsets
    next_received = downlink[:, :, :, -1:] * next_offsets

    noise = 10 ** (-link.snr_db / 20) * gaussian(random, received.shape)
    srs = impair_band(link, random, received + noise)
    intact = np.ones(srs.shape, bool)
    if "missed soundings" in link.impairments:
        each_sounding = (link.samples, 1, link.users, link.soundings, 1)
        missed = random.random(each_sounding) < random.uniform(0.05, 0.3)
        missed[:, :, :, -1] = False  # Doing nothing needs a last sounding.
        leaves_noise = random.random() < 0.5
        srs = np.where(missed, noise if leaves_noise else 0, srs)
        intact &= ~missed

    at = link.event_at
    if link.event in ("gain up", "gain down"):
        step_db = random.uniform(8, 20)
        gain = 10 ** (step_db / 20) if link.event == "gain up" else 10 ** (-step_db / 20)
        srs[:, :, :, at:] *= gain
        received[:, :, :, at:] *= gain
        next_received *= gain
    elif link.event == "burst":
        srs[:, :, :, at] += 10 ** (BURST_DB / 20) * gaussian(random, srs[:, :, :, at].shape)
        intact[:, :, :, at] = False
    elif link.event == "lost sounding":
        srs[:, :, :, at] = 0
        intact[:, :, :, at] = False
    elif link.event == "user joins":
        srs[:, :, 0, :at] = 0
        downlink[:, :, 0, : at + 1] = 0  # No precoder can be for it before it has sounded.
        intact[:, :, 0, :at] = False
    return Recording(srs, received, next_received, downlink, intact)


def error_db(answer, truth):
    """The mean squared error over the truth's mean power."""
    return float(10 * np.log10(np.mean(abs(answer - truth) ** 2) / np.mean(abs(truth) ** 2)))


def rzf(sounding):
    """RZF with equal powers for the users that sounded, as [sample, antenna, user, subcarrier]."""
    if not sounding.any():
        return np.zeros_like(sounding)
    channel = np.moveaxis(sounding, 3, 1) / np.sqrt(np.mean(abs(sounding) ** 2))
    users = channel.shape[3]
    gram = channel.conj().swapaxes(2, 3) @ channel
    beams = channel @ np.linalg.inv(gram + users * 10 ** (-DOWNLINK_SNR_DB / 10) * np.eye(users))
    norms = np.linalg.norm(beams, axis=2, keepdims=True)
    served = np.count_nonzero(norms, axis=3, keepdims=True)
    beams = np.divide(beams, norms * np.sqrt(served), out=np.zeros_like(beams), where=norms > 0)
    return np.moveaxis(beams, 1, 3)


def sum_rate(channel, precoder):
    """The mean sum rate in bit/s/Hz. Both are [sample, antenna, user, subcarrier]."""
    power = np.sum(abs(precoder) ** 2, axis=(1, 2)).mean(1)
    assert np.all(power < 1.001), f"A precoder has the power {power.max()}."
    gains = abs(np.einsum("snkf,snjf->sfkj", channel.conj(), precoder)) ** 2
    own = np.einsum("sfkk->sfk", gains)
    sinr = own / (gains.sum(3) - own + 10 ** (-DOWNLINK_SNR_DB / 10))
    return float(np.log2(1 + sinr).sum(2).mean())


def as_given(link, srs):
    """The SRS as a user has it, with no subcarrier axis on a narrowband link."""
    return srs if link.subcarriers > 1 else srs[..., 0]


def with_band(link, answer):
    assert np.isfinite(answer).all(), f"An answer is not finite on {link}."
    return answer if link.subcarriers > 1 else answer[..., None]


@dataclass(frozen=True)
class Result:
    """One answer beside doing nothing. A refusal has its message, and a gain of zero.

    The gain is in dB of error, or in percent of RZF's rate for a precoder or a stream. A stream's
    `rates` are [sounding, 2]: the tracker's and RZF's, each on the channel one sounding later.
    """

    link: Link
    task: str
    gain: float = 0.0
    refusal: str = ""
    rates: np.ndarray | None = None

    @property
    def unit(self):
        return "%" if self.task in ("precoder", "stream") else "dB"

    @property
    def worse(self):
        return self.gain < -(WORSE_PERCENT if self.unit == "%" else WORSE_DB)

    def row(self):
        """The scores and what the link was, as one flat record."""
        scores = {"task": self.task, "gain": self.gain, "unit": self.unit, "worse": self.worse}
        link = asdict(self.link) | {"impairments": " and ".join(self.link.impairments) or "none"}
        return scores | {"refused": bool(self.refusal), "refusal": self.refusal} | link


def estimate_gains(link, recording):
    """Over LS, on the last sounding and on all the intact ones, which are the "history"."""
    estimate = with_band(link, pagnn.estimate(as_given(link, recording.srs), array=link.array))

    def gain(part):
        truth = recording.received[part]
        return error_db(recording.srs[part], truth) - error_db(estimate[part], truth)

    return {"estimate": gain(np.s_[:, :, :, -1]), "history": gain(recording.intact)}


def prediction_gains(link, recording):
    """Over the better of holding the last sounding and zero."""
    answer = pagnn.estimate(as_given(link, recording.srs), array=link.array, horizon=1)
    holding_db = error_db(recording.srs[:, :, :, -1:], recording.next_received)
    prediction_db = error_db(with_band(link, answer), recording.next_received)
    return {"prediction": min(holding_db, 0) - prediction_db}


def precoder_gains(link, recording):
    """Over RZF on the last sounding."""
    srs = as_given(link, recording.srs)
    answer = pagnn.precode(srs, None, DOWNLINK_SNR_DB, array=link.array, horizon=1)
    channel = recording.downlink[:, :, :, -1]
    rzf_rate = sum_rate(channel, rzf(recording.srs[:, :, :, -1]))
    return {"precoder": 100 * (sum_rate(channel, with_band(link, answer)) / rzf_rate - 1)}


CALLS = {
    ("estimate", "history"): estimate_gains,
    ("prediction",): prediction_gains,
    ("precoder",): precoder_gains,
}


def score_link(link):
    """The results of the three calls, each of which is told the array and nothing else."""
    recording = record(link)
    results = []
    for tasks, gains_of in CALLS.items():
        try:
            with warnings.catch_warnings(action="ignore", category=pagnn.OutOfRangeWarning):
                gains = gains_of(link, recording)
            results += [Result(link, task, gains[task]) for task in tasks]
        except pagnn.InputError as error:
            results += [Result(link, task, refusal=str(error)) for task in tasks]
    return results


def track(link, recording):
    """The tracker's rate and RZF's after each sounding, as [sounding, 2]."""
    tracker = pagnn.ChannelTracker(link.array)
    rates = np.zeros((link.soundings, 2))
    for time in range(link.soundings):
        sounding = recording.srs[:, :, :, time]
        tracker.update(as_given(link, sounding[0]))
        precoder = with_band(link, tracker.precode(DOWNLINK_SNR_DB, horizon=1))[None]
        channel = recording.downlink[:, :, :, time + 1]
        rates[time] = sum_rate(channel, precoder), sum_rate(channel, rzf(sounding))
    return rates


def score_stream(link):
    """The tracker's gain in the mean rate, without the soundings that leave RZF nothing to use."""
    recording = record(link)
    try:
        with warnings.catch_warnings(action="ignore", category=pagnn.OutOfRangeWarning):
            rates = track(link, recording)
    except pagnn.InputError as error:
        return Result(link, "stream", refusal=str(error))
    usable = recording.intact.any(axis=(0, 1, 2, 4))
    tracker_rate, rzf_rate = rates[usable].mean(0)
    return Result(link, "stream", float(100 * (tracker_rate / rzf_rate - 1)), rates=rates)


def score_links(split, kind, count=None):
    indices = range(LINKS[kind] if count is None else count)
    return [result for index in indices for result in score_link(draw_link(split, kind, index))]


def score_streams(split, kind, count=None):
    indices = range(STREAMS[kind] if count is None else count)
    return [score_stream(draw_link(split, kind, index, stream=True)) for index in indices]
