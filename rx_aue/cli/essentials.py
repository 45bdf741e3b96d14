"""The flags that `-h` shows. A command that is not here has few enough to show them all."""

_PILOTS = "pilot-length pilot-spacing period offset"
_SIGNAL = f"antennas datatype sample-rate identify population {_PILOTS}"

ESSENTIALS = {
    "loopback": "identify users antennas snr-db pilot-length frames json",
    "sweep": "vary identify users antennas snr-db pilot-length frames plot",
    "receive": f"input input-format tags {_SIGNAL} config",
    "transmit": "free-running users antennas snr-db pilot-length rate frames raw-output output",
    "waveform": "user output pilot-length pilot-spacing period sample-rate frequency config",
    "estimate": f"{_SIGNAL} calibration plot config",
    "record": "input input-format tags antennas datatype raw seconds overwrite config",
    "inspect": "antennas datatype sample-rate identify population plot input tags",
    "calibrate": "identify population reference idle users output antennas pilot-length config",
    "detect": f"{_SIGNAL} sequences cfo-max-hz config",
}
