"""Every threshold by which the receiver decides something about the SRS.

A test of significance has one of two false-alarm rates. With much SRS even a harmless effect is
significant, so most tests also ask for one of three ratios of powers, which can only lower their
rate. The other limits each serve one statistic, which their comment names.
"""

from scipy.special import ndtri

# That clean SRS gives a finding, which has a warning. ``SIGMAS`` is the same as a z-score.
FALSE_ALARM = 1e-4
SIGMAS = -float(ndtri(FALSE_ALARM))
# That a candidate which is no better wins its backtest. That costs little, and has no warning. So
# this share of the users or of the soundings may show anything before the input is warned of.
CANDIDATE_FALSE_ALARM = 0.02
CANDIDATE_SIGMAS = -float(ndtri(CANDIDATE_FALSE_ALARM))

# Two powers count as the same up to 3 dB, beyond their sampling error: two readings of the noise,
# a given and a measured one, two ports' noise, or the fit of the ports' delays before and after.
SAME_RATIO = 2.0
# One power clearly exceeds another from 6 dB: a spur its neighbours' roughness, a gain step the
# usual change, all that varies along the band its white part, or a prediction's squared distance
# from the last sounding the error of holding. A right prediction has at most 1 there, and beyond 4
# the triangle inequality makes it the worse one.
CLEAR_RATIO = 4.0
# A power is an outlier from 10 dB: a dead port, a lost sounding, a burst, a filter's passband, or
# the change of the faster users. One fading path is that weak with a chance of 0.1. So a port must
# be so on average over ``MIN_USERS`` (under 1e-4), and a sounding must be incoherent too.
OUTLIER_RATIO = 10.0
# A power below this share of the signal's is rounding: in a model's answer, and in the SRS itself.
ROUNDING, SRS_ROUNDING = 1e-7, 1e-11

# How much SRS a statistic needs. With less there is no finding, and so no false alarm.
MIN_TONES = 12  # Pilot tones, to use the wideband weights and to find faults along the band.
MIN_FLOOR_TONES = 8  # To measure a delay, or in a row to read the noise at the quiet ones.
MIN_USERS = 6  # With paths of their own, to compare the ports.
MIN_SIDE = 4  # Antennas in a line or in a sub-array. Fewer fit a few plane waves in any case.
MIN_SOUNDINGS = 3  # For a backtest, an outlier, or a user's own Doppler spectrum.
MIN_VECTORS_PER_ANTENNA = 3  # The weak modes of a covariance from fewer hold channel.

# The noise. A reading is the mean power of the weakest dimensions.
# The share by which a given and a measured noise power may be off, beyond any sampling error.
GIVEN_NOISE_DOUBT, MEASURED_NOISE_DOUBT = 0.05, 0.2
# The weakest third over the weakest sixth, relative to white noise. A flat floor has 1, and exceeds
# this and its sampling error at under ``CANDIDATE_FALSE_ALARM``.
MAX_FLOOR_SLOPE = 1.45
# A reading over the SRS's power. White SRS has 1, and passes at under ``CANDIDATE_FALSE_ALARM``.
MAX_FLOOR_SHARE = 0.8

# The ports and the subcarriers.
# The share of dead ports or of spurs that are filled in on a band. More would hide the noise. It
# limits a cure, and makes no finding.
MAX_FILLED_SHARE = 0.2
# The floor of the beams without a calibration over that with it, beside a test at ``FALSE_ALARM``.
MIN_PORT_RATIO = 1.1
# The second difference along the band over its upper decile. Noise alone is that flat in under
# ``FALSE_ALARM`` of the subcarriers, from four entries on.
MAX_INTERPOLATED_BEND = 0.01
# The share of the subcarriers that must be so flat. Any interpolation leaves at least a half.
MIN_INTERPOLATED_SHARE = 0.4
# The likeness of neighbouring ports' phase steps, in units of that of shuffled ports. Plane waves
# have more, and a mean over the users falls short of it at under ``CANDIDATE_FALSE_ALARM``.
MIN_PLANE_WAVE_SCORE = 1.5

# From one sounding to the next.
# A sounding with a smaller share of its user's subcarriers is a hop. Quantised SRS has up to 2% of
# zeros, which reach this share of 96 subcarriers at under ``FALSE_ALARM``.
MIN_WHOLE_SHARE = 0.9
# A change is foretold if a candidate leaves under this share of it, and two soundings are
# incoherent if they have under this share of the best pair's squared coherence. Both only narrow
# down what another test has found.
EXPLAINED_SHARE = 0.4
# A jump's contrast is the correlation that it costs, over what movement and noise would cost.
# Movement exceeds the contrast c with a chance of at most this over c: for the timing, and for the
# gain or the phase. The users' chances give a binomial test at both false-alarm rates.
NATURAL_TIMING_CONTRAST, NATURAL_CONTRAST = 0.04, 0.36
MAX_VOTING_CHANCE = 0.12  # A user counts in that test only where its chance is lower.
NEGLIGIBLE_LOSS = 1e-3  # Of correlation. A smaller one is no finding, however significant.
# The share by which a given Doppler shift may be off, beside a test at ``FALSE_ALARM``. A smaller
# error costs no rate.
DOPPLER_DOUBT = 0.04
# Cycles a subframe, up to which the correlation of two soundings tells the speed well. It picks a
# predictor and its prior, and makes no finding.
MAX_SHARED_DOPPLER = 0.33

# The checks of an answer.
# The power that an estimate takes out of the SRS, or a backtest's error, over what the model
# states. Each stands beside a test: at ``FALSE_ALARM``, and at ``CANDIDATE_FALSE_ALARM``.
MAX_ERROR_RATIO = 1.6
# The error of holding that a prediction and its variance imply, with its sampling error, over the
# measured one. Beyond it a user is backtested, as about one in five is on a clean band. That is no
# finding, and costs only time.
MAX_IMPLIED_ERROR = 1.3
# A tracker's error over its running mean, beside Fisher's F at the rate ``FALSE_ALARM``.
MIN_SURPRISE = 2.5
# A tracker's running error with every sounding aligned, over that without. Of 128 clean urban users
# at 30 km/h, 17 are tried because a bound on it is lower, which costs only time, and one is lower.
MAX_ALIGNED_ERROR = 0.7
