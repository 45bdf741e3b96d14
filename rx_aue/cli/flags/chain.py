"""The flags that describe the chain from samples to estimates: `Chain.from_flags` reads them."""

from rx_aue.cli.base import FILE, option, section
from rx_aue.estimation.cfo import CFO_MODELS

PILOT = option("pilot", "The two pilot symbols, such as 1,-1 or 1,1j.", str, "1,1", metavar="A,B")
CFO_MAX = option(
    "cfo-max",
    "The largest CFO, in cycles per pilot spacing. eig_diff needs it, and --identify searches "
    "that far.",
    float,
)
ESTIMATOR = section(
    "Estimator",
    option(
        "noise-var",
        "Noise variance on one antenna, in the samples' units. eig_sum, mle, fused and the "
        "interval need it.",
        float,
    ),
    option("user-power", "One user's received power on one antenna.  [default: 1]", float),
    CFO_MAX,
    option("cfo-model", "How the users' offsets are spread.", CFO_MODELS, "uniform"),
    option("max-users", "An upper bound on the counts.", int),
    option("window", "Average the sums over this many frames, or all.", str, "1", metavar="W"),
    option("forget", "Weigh each older frame by this factor, instead of a window.", float),
    option("calibration", "From calibrate; supplies --noise-var and --user-power.", FILE),
    PILOT,
    option("clip-level", "Flag frames whose I or Q reaches this. Integers imply one.", float),
)
POWER_ERROR = section(
    "Estimator",
    option("power-error-db", "Widen the interval for this RMS error of power control.", float),
)
PILOT_LENGTH = option("pilot-length", "P, the length of each pilot symbol in samples.", int, 1)
PILOT_SPACING = option(
    "pilot-spacing", "S, from the start of one symbol to the next.  [default: P]", int
)
FRAMING = section(
    "Finding the pilots in a continuous stream",
    PILOT_LENGTH,
    PILOT_SPACING,
    option("period", "Sample times from one frame to the next.  [default: 2S]", float),
    option(
        "offset",
        "Sample times before the first frame, or after each tag; auto finds and follows it.",
        str,
        "0",
        metavar="N|auto",
    ),
    option("pilot-tag", "Start a frame at each tag or SigMF label of this name.", metavar="KEY"),
    option(
        "silence",
        "Measure the noise and DC from A up to B sample times after a frame's start.",
        metavar="A:B",
    ),
    option("sample-rate", "In Hz, if the stream or file gives none, or the wrong one.", float),
)
CFO_HZ = section(
    "Estimator", option("cfo-max-hz", "--cfo-max in Hz, given the sample rate.", float)
)
