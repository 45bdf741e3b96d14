id: rx_aue_estimator
label: Active User Estimator
category: '[rx-aue]'
flags: [python]

parameters:
-   id: antennas
    label: Antennas
    dtype: int
    default: '4'
-   id: identify
    label: Identify
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
-   id: population
    label: Population
    dtype: int
    default: '8'
    hide: ${ 'none' if identify else 'all' }
-   id: sequences
    label: Sequences
    dtype: file_open
    default: ''
    hide: ${ 'part' if identify else 'all' }
-   id: lossless
    label: Frames Identified
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [As time allows, Every one]
    hide: ${ 'part' if identify else 'all' }
-   id: noise_var
    label: Noise Var
    dtype: raw
    default: 'None'
    hide: ${ 'part' if identify else 'none' }
-   id: user_power
    label: User Power
    dtype: raw
    default: 'None'
    hide: ${ 'part' if identify else 'none' }
-   id: cfo_max
    label: CFO Max
    dtype: raw
    default: 'None'
-   id: cfo_max_hz
    label: CFO Max (Hz)
    dtype: raw
    default: 'None'
    hide: part
-   id: cfo_model
    label: CFO Model
    dtype: enum
    options: [uniform, gaussian]
    hide: part
-   id: max_users
    label: Max Users
    dtype: raw
    default: 'None'
    hide: part
-   id: window
    label: Window
    dtype: raw
    default: '1'
-   id: forget
    label: Forget
    dtype: raw
    default: 'None'
    hide: part
-   id: calibration
    label: Calibration
    dtype: file_open
    default: ''
    hide: part
-   id: pilot
    label: Pilot
    dtype: raw
    default: '(1, 1)'
    hide: part
-   id: clip_level
    label: Clip Level
    dtype: raw
    default: 'None'
    hide: part
-   id: power_error_db
    label: Power Error (dB)
    dtype: real
    default: '0'
    hide: part
-   id: pilot_length
    label: Pilot Length
    category: Finding the pilots
    dtype: int
    default: '1'
    hide: ${ 'none' if identify else 'part' }
-   id: period
    label: Period
    category: Finding the pilots
    dtype: raw
    default: 'None'
    hide: part
-   id: offset
    label: Offset
    category: Finding the pilots
    dtype: raw
    default: '0'
    hide: part
-   id: pilot_spacing
    label: Pilot Spacing
    category: Finding the pilots
    dtype: raw
    default: 'None'
    hide: part
-   id: silence
    label: Silence
    category: Finding the pilots
    dtype: string
    default: ''
    hide: part
-   id: pilot_tag
    label: Pilot Tag
    category: Finding the pilots
    dtype: string
    default: ''
    hide: part
-   id: sample_rate
    label: Sample Rate
    category: Finding the pilots
    dtype: raw
    default: 'None'
    hide: part

inputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ antennas }

outputs:
-   {label: eig_sum, domain: stream, dtype: float, optional: true}
-   {label: eig_diff, domain: stream, dtype: float, optional: true}
-   {label: orthogonal, domain: stream, dtype: float, optional: true}
-   {label: mle, domain: stream, dtype: float, optional: true}
-   {label: fused, domain: stream, dtype: float, optional: true}
-   {label: k_low, domain: stream, dtype: float, optional: true}
-   {label: k_high, domain: stream, dtype: float, optional: true}
-   {id: estimates, domain: message, optional: true}
-   {id: detections, domain: message, optional: true, hide: '${ not identify }'}

asserts:
- ${ antennas > 0 }

templates:
    imports: import rx_aue.gnuradio.blocks
    make: |-
        rx_aue.gnuradio.blocks.EstimatorBlock(
            antennas=${antennas},
            identify=${identify},
            population=${population},
            sequences=${sequences},
            lossless=${lossless},
            noise_var=${noise_var},
            user_power=${user_power},
            cfo_max=${cfo_max},
            cfo_max_hz=${cfo_max_hz},
            cfo_model='${cfo_model}',
            max_users=${max_users},
            window=${window},
            forget=${forget},
            calibration=${calibration},
            pilot=${pilot},
            clip_level=${clip_level},
            power_error_db=${power_error_db},
            pilot_length=${pilot_length},
            silence=${silence},
            period=${period},
            offset=${offset},
            pilot_spacing=${pilot_spacing},
            pilot_tag=${pilot_tag},
            sample_rate=${sample_rate},
        )

documentation: |-
    Counts the active users from two pilot symbols on each antenna. Each stream output has one
    float a frame; connect the ones that you need. The port "estimates" carries them all as PDUs.

    Identify: finds who is on, by the sequence that each user sends, and measures the noise and
    the user power, so nothing needs calibrating. Set Pilot Length to that of "rx-aue waveform".
    The users are 0 to Population - 1, or the columns of a Sequences file of shape (P, N). The
    port "detections" carries a PDU for each frame identified; its vector lists the users.

    eig_sum, eig_diff, orthogonal and mle are from T. Hara, arXiv:2408.05988. fused is this
    project's, and the most accurate; k_low and k_high bound K with 95% confidence.

    Noise Var, User Power: on one antenna, in the samples' units. A Calibration file from
    "rx-aue calibrate" supplies both.
    CFO Max: the largest offset in cycles per pilot spacing, or in Hz with the Sample Rate.
    Window: frames to average, or "all" in quotes.
    Pilot Length, Pilot Spacing: each symbol has Length samples, and the second starts Spacing
    after the first. None puts them back to back.
    Period, Offset: frame i starts at sample Offset + i * Period. An Offset of "auto", in quotes,
    finds the pilots and follows them. With a Pilot Tag, a frame starts Offset after each such
    tag on the first input.
    Silence: A:B, where nobody sends, counted from a frame's start. It replaces Noise Var.

    An invalid frame, or a scheme whose parameter is None, gives NaN.

file_format: 1
