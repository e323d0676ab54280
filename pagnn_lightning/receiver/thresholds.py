"""Every threshold by which the receiver decides something about the SRS.

A test of significance has one of the two false-alarm rates below. The other thresholds are limits
on the size of an effect, and each comment names its statistic. Such a limit stands beside a test,
whose rate it can only lower, or far from what clean SRS gives. ``benchmarks/recordings.py``
measures the rate of all the warnings together. A ratio of powers is not in dB.
"""

from scipy.special import ndtri

# That clean SRS gives a finding, which has a warning. ``SIGMAS`` is the same as a z-score.
FALSE_ALARM = 1e-4
SIGMAS = -float(ndtri(FALSE_ALARM))
# That a candidate which is no better wins its backtest. That costs little, and has no warning.
CANDIDATE_FALSE_ALARM = 0.02
CANDIDATE_SIGMAS = -float(ndtri(CANDIDATE_FALSE_ALARM))
# The share of the users or soundings that may show something by chance without a warning.
RARE_SHARE = 0.02

# How much SRS a statistic needs. With less there is no finding, and so no false alarm.
MIN_TONES = 12  # Pilot tones, to use the wideband weights and to find faults along the band.
MIN_FLOOR_TONES = 8  # To measure a delay, or in a row to read the noise at the quiet ones.
MIN_USERS = 6  # With paths of their own, to compare the ports.
MIN_SIDE = 4  # Antennas in a line or in a sub-array. Fewer fit a few plane waves in any case.

# The noise. A reading is the mean power of the weakest dimensions.
# The weakest third over the weakest sixth, relative to white noise, and beyond its sampling error.
MAX_FLOOR_SLOPE = 1.45
# A reading over the SRS's power, with its sampling error. White SRS has 1, and passes at less than
# the rate ``CANDIDATE_FALSE_ALARM``.
MAX_FLOOR_SHARE = 0.8
# The same for the dimensions that other users or other soundings leave empty, where a channel that
# fills them all can read below 1.
MAX_UNSHARED_FLOOR_SHARE = 0.5
# The ratio of two noise powers that count as the same, beyond their sampling error.
SAME_NOISE_RATIO = 2.0
# The white share of what varies along the band, beyond the noise. Shuffled subcarriers have 1.
MAX_WHITE_SHARE = 0.25
# The share of the vectors with a delay that stands out, which noise has at ``FALSE_ALARM``.
MIN_PEAKED_SHARE = 0.1

# The ports and the subcarriers.
# The power of a port or a sounding over the usual one, or the inverse, where it is dead, lost or
# under a burst. One fading path is that weak with a chance of 0.1, so a port must be so on average
# over ``MIN_USERS`` (under 1e-4), and a sounding must also be incoherent with its neighbours.
OUTLIER_RATIO = 10.0
# The share of dead ports that are filled in on a band. More would hide the noise.
MAX_FILLED_SHARE = 0.2
# The fit of the ports' delay profiles once they are moved, over that before and beside its test.
MIN_DELAY_CONTRAST = 2.0
# The roughness at a subcarrier over that elsewhere, beside its test at the rate ``FALSE_ALARM``.
# Also the floor next to the paths over that further off, below which it is a filter's passband.
MIN_CONTRAST = 3.0
# The floor of the beams without a calibration over that with it, beside the users' agreement.
MIN_PORT_RATIO = 1.1
# The second difference along the band over its upper decile. Noise alone is that flat in under
# 1e-4 of the subcarriers, from four entries on.
MAX_INTERPOLATED_BEND = 0.01
# The share of the subcarriers that are flat, which is at least a half after any interpolation.
MIN_INTERPOLATED_SHARE = 0.4
# The floor beside the paths over the lowest one, where a filter has removed the noise elsewhere.
# White noise has 1, and three quarters of the users must exceed it.
MIN_FILTER_CONTRAST = 6.0
# The likeness of neighbouring ports' phase steps, in units of that of shuffled ports. Plane waves
# have more, and a mean over the users falls short of it at the rate ``CANDIDATE_FALSE_ALARM``.
MIN_PLANE_WAVE_SCORE = 1.5

# From one sounding to the next.
# A sounding with a smaller share of its user's subcarriers is a hop. Rounding zeroes under 2%.
MIN_WHOLE_SHARE = 0.9
# The step in power of a receiver's gain, both as it is and over the sample's usual step in dB.
MIN_GAIN_STEP = 4.0
# A change is foretold if a candidate leaves under this share of it, and two soundings are
# incoherent if they have under this share of the best pair's squared coherence.
EXPLAINED_SHARE = 0.4
# A jump's contrast is the correlation that it costs, over the rest of the change. Movement exceeds
# the contrast c with a chance of at most this over c: for the timing, the gain and the phase.
NATURAL_CONTRASTS = (0.04, 0.36, 0.36)
MAX_VOTING_CHANCE = 0.12  # A user counts towards a finding only where that chance is lower.
MIN_TYPICAL_CONTRAST = 2.0  # With two soundings, the median user must exceed this too.
MIN_ALIGNED_CONTRAST = 0.25  # Once a kind of jump is found, it is taken out of users above this.
NEGLIGIBLE_LOSS = 1e-3  # Of correlation. A smaller one is no finding, however significant.
# The change of the upper quartile of the users over that of the lower. One speed for all gives at
# most 6 in many users, with a single ray each. A false alarm only picks the other predictor.
MAX_CHANGE_SPREAD = 8.0
# Cycles a subframe, up to which one speed for all is as good as each user's spectrum.
MAX_SHARED_DOPPLER = 0.33

# The checks of an answer.
# The power that an estimate takes out of the SRS, or a backtest's error, over what the model
# states, beyond the sampling error.
MAX_ERROR_RATIO = 1.6
MAX_ERROR_RATIO_FOR_RATE = 3.0  # A precoder gains by a corrected variance only beyond this.
# A tracker's error over its running mean, beside Fisher's F at the rate ``FALSE_ALARM``.
MIN_SURPRISE = 2.5
# A prediction's squared distance from the last sounding, or its variance, over the error of
# holding. A right one has at most 1. Beyond 4, the triangle inequality makes it the worse one.
MAX_DISTANCE_RATIO = 4.0
