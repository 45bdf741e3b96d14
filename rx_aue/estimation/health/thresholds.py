"""Every threshold of the health checks, and its reason. Powers are in units of one user's.

A chance is that of one Gaussian test erring one way. An alarm needs two snapshots in a row, which
about squares it. "Tuned" values have no theory behind them: tools/false_alarms.py bears them out.
"""

import math

from rx_aue.estimation import learning

# Evidence, in standard errors.
SURE = 5.0  # 3e-7: for a test that is made on each of hundreds of antennas
STRONG = 4.0  # 3e-5: for a test that raises an alarm by itself
HINT = 3.0  # 1e-3: enough to look at more frames, or as one of two tests
LEANS = 2.0  # 2e-2: enough to clear an alarm, or as one of several tests

# What is worth an alarm.
MATTERS = 0.3  # a power under this seldom changes a rounded count
NOISE_ERROR = learning.NOISE_ERROR
GAIN_STEP = 1.5  # 1.8 dB: more than a receiver drifts, less than makes two users read four
TINY = 1e-100  # only keeps a quotient finite
ROUNDING = 1e-9  # of a power: what is left of it where there is no noise at all

# The schedule, in frames. A gross fault is flagged within one period and two snapshots.
LOOK_PERIOD, SNAPSHOT_FRAMES = 256, 96
LOOK_FRAMES = 16, 32  # the fewest and the most: enough for about LOOK_PERIOD columns
SNAPSHOT_COLUMNS = 1024  # a symbol with more is thinned, which bounds the cost
MIN_FRAMES = 32  # with fewer, a standard error is itself too uncertain
POOLED = 8  # snapshots that are judged together, where one alone cannot tell
MAX_REST, FAULT_REST = 2**18, 384  # between unprompted snapshots, when sound and in a fault
PROMPT_FRAMES, PROMPTS_SAVED = 1024, 128  # bound the cost of a stream that always surprises

# The change detector, repeated in the kernel. Its false alarm costs only a snapshot.
STEP_SIGMAS, DRIFT_SIGMAS = 4.8, 8.0  # 2e-6 a feature; a drift's deviation is 1.7 of a step's
MEMORY_LOOKS, DRIFT_KEPT = 32.0, 0.8  # the usual values rest on 32 looks, and a drift on 5
MIN_VARIANCE = 1e-3  # so that a steady bench is not surprised by 1%
STEADIED = 0.02  # the power's variance has fallen or risen fiftyfold, as behind an AGC

# Other traffic. The first six lines are repeated in the kernel.
RISE_SIGMAS, FADING_SIGMAS = 3.0, 6.0  # 1e-3, which costs only a closer look; fading has long tails
USUAL_GAIN = 1 / 16  # the usual frame is the mean of about 16
EDGE_LEAK = 0.02  # the users' share at the band's edge: an amplifier's regrowth, a switch's click
FILL_MARGIN, FILL_PERIOD = 16.0, 8  # pilots that fill the edge by 6% end the test; learned 1 in 8
FILL_FALL, FILL_RISE = 1 / 4, 1 / 32  # so that bursts that were missed do not pass for pilots
EDGE_CHANCE = 4.0  # three samples of noise repeat by over 3/4 a fifth of the time; more, seldom
EDGE_TAPS = 32  # a Hann window passes 1/16 of the band either side, clear of 802.11's 52/64
LONG_PILOT = 16  # a shorter symbol has no spectrum to speak of
LINE_WIDTHS = 16, 8  # shares of the band: a tone's, and that of narrow traffic that does not repeat
LINE_BINS = 4  # hold nine tenths of a tone, wherever it falls between them
LINE_SHARE = 0.7, 1.5  # of the rise; one user over nine taps puts 0.7 in a line 6e-4 of the time
EDGE_SHARE = 1 / 8  # of a rise: white traffic gives 1, less the receiver's droop; a click 0.03
NOVEL = 0.2  # of the rise, in the lower quartile of eigenvalues: noise gives 0.35 up, users 0.01
RANK_SYMBOLS, RANK_FRAMES = 32, 128  # room for 8 users of 3 dimensions; clocks drift little in 128
TRAFFIC_MEMORY = 4096  # frames for which traffic, once proven, is expected again
NOISE_CREEP = 1.02  # for each identified frame: 3 dB in 35, longer than a packet
LASTING = 3  # surprises in a row before a rise is taken for a user
RUN_SKIP = 32  # a long burst is looked at one frame in 32, which bounds a lasting fault's cost

# Repetition, over the users' power. Offsets of any width leave E|R̃|² at K or more.
REPEATS, LOST = 0.25, 0.3  # the mean R̃ of pilots; E|R̃|² without them
FAINT = 0.45  # E|R̃|² that is too little once the mean R̃ has gone as well
ALPHA_KEPT = 0.6  # of α: an error of 2 dB in the units leaves this much
NARROW_ALPHA, TIGHT_ALPHA = 0.5, 0.75  # the mean R̃ is telling; and no offsets can cancel in it
CROSS_ANTENNA = 0.4  # fixed channels give 1 between pairs of antennas, whatever the offsets
SPANNED = 0.7  # of the second symbols, by the first ones: users give 1, and chance at most 0.4
FEW_USERS = 4.5  # up to four fixed offsets cancel, or lie at the bound, often enough to allow for

# Levels.
WEAK = 0.25  # 6 dB under one user, which fresh channels' mean never is
FADED, FADED_ONCE_HEARD = 0.03, 0.003  # one fixed channel is this weak 3% and 0.3% of the time
STRONG_USER, STRONG_STATED_USER = 8.0, 25.0  # 9 dB over one user; 14 dB where its power was given
CROWD = 3000.0  # more users than any cell has
PAST_MAX_USERS = 3.0  # times the bound, which fading does not reach in a snapshot's mean
UNDER_NOISE = 2.5  # 4 dB: twice the error allowed in a noise variance
STATED_STEP = 1.1 * NOISE_ERROR  # 2.5 dB: that error, and five of its own under long pilots
UNDER_USERS = 1 / 8  # of the power: more that looks white may be a crowd of fading users
HELD = 0.05  # of the least variance that fading and noise give; 96 frames show 0.5 or more
UNREPEATED = 0.1  # of the users' power: α is known no better
SCATTER_FIT = 0.7, 1.2  # the range about R̃'s predicted scatter; tuned
WHITE_MARGIN = 1.15  # noise's top eigenvalue, over Marchenko and Pastur's edge: under 1e-3
EDGE_RISE = 1.2  # a receiver's filter may droop by 2 dB at the edge, and still show 3 dB of gain
PHASE_NOISE = 1e-3  # of pilots that fill the band: what a cheap oscillator adds to the noise

# Tones and DC.
TONE_SHARE = 0.03  # of the users' power: less is within their count's own scatter
USER_LINE = 12.0  # times 1/P of its power, which a user's spectrum passes in 6e-6 of its bins
USER_DC = 0.8  # or this share, where a short symbol has too few bins for that
FRESH_USERS, FRESH_SHARE = 2.0, 0.2  # power that comes anew at DC, beside which a line is no user
TONE_FADING, RAYLEIGH = 0.45, 0.7  # a bin's relative variance is 0 for a tone, and 1 in fading
LINE_MATCH, LINE_TURN = 0.002, 1e-4  # a line holds its shape to 27 dB, and DC its phase to 0.6°
LINE_ERRORS = 6.0  # or to this many times its own error's variance: e⁻⁶ for one antenna

# Coherence.
STATIC_VARIANCE = 1.2  # K times the variance of an antenna's power; 1 if the users were equal
KEPT_PHASE = 0.15  # squared correlation of successive frames; chance passes it e⁻¹⁴ of the time
KEPT_DIRECTION, FIXED_DIRECTION = 0.4, 0.7  # of the way from fresh channels' overlap to fixed ones'
ONE_DIRECTION = 0.5  # an overlap that no more than two fixed users give
STEADINESS_ERROR = 0.275  # of the log of a ratio of variances, in one snapshot; tuned
STEADINESS_RANGE = 0.1, 2.0  # that ratio is clipped, so that no one snapshot decides a pool
LOUD_FRAME, FEW_LOUD_FRAMES = 1.8, 1 / 40  # times the noise; fewer than 40 are all neighbours
LEAST_DRIFT_ERROR, REUSE, EARLIER = 0.01, 1.3, 3  # each of the last 3 snapshots serves twice
MOST_USERS = 300  # more, and the units are likelier to be wrong
WIDE_ARRAY, FEW_PAIRS = 7, 12.0  # from 7 on, only distant pairs count; few pairs have a long tail
DRIFTING = 0.05  # K times the likeness that only neighbouring frames have; static channels give 1
NEAR_LAGS, MOST_ANTENNAS = 6, 16  # enough frames and antennas to tell, at a bounded cost

# Antennas.
AGREEING = 0.75  # of the other antennas must be in order, or the fault is the whole array's
RECOVERED = 0.7  # of GAIN_STEP in dB, so that an antenna near the limit does not come and go
LOUD, LOUD_CALIBRATED = 5.0, 2.0  # times the noise, before an antenna's power tells its gain
NOISE_SLACK, CALIBRATED_SLACK = 2.0, 0.6  # how wrong one antenna's noise variance may be
SLIPPED, IN_STEP = 0.4, 0.25  # of its repetition lost; a slip of one symbol loses all
DEAF, DEAF_ON_A_BENCH = 0.03, 0.002  # of the users' power; two fade this far 1e-5 of the time
IDLE = 0.05  # of an antenna's power that repeats; a snapshot of noise gives under 0.03
ALIKE = 0.2  # the relative spread of gains in an array that is meant to be even
FEWEST_FRAMES = 10  # that count, where a few loud ones outweigh the rest
SAME_USERS, OTHER_USERS = 1.25, 1.85  # one user in five more or fewer; nearly twice or half as many
PEER_ERROR, LAST_COUNT_VOTES = 0.05, 1.5  # peers agree to 0.2 dB; the last count breaks their ties
SLIP_FADING = 0.3  # under four static users, fades alone move an antenna's repetition
WITNESSES, QUIET_WEIGHT = 3, 1e-3  # antennas that show what is usual; a quiet one tells little
GAIN_MEMORY, ANTENNA_FRAMES = 32, 480  # snapshots behind a learned gain; frames behind an alarm


def noise_peak(looks: float) -> float:
    """What the mean of so many noise powers, each of mean 1, passes under 1e-8 of the time."""
    return 1 + 6 / math.sqrt(looks) + 14 / looks
