id: rx_aue_source
label: Active User Source
category: '[rx-aue]'
flags: [python]

parameters:
-   id: antennas
    label: Antennas
    dtype: int
    default: '4'
-   id: users
    label: Users
    dtype: int
    default: '25'
-   id: schedule
    label: Schedule
    dtype: string
    default: ''
-   id: activity
    label: Activity
    dtype: raw
    default: 'None'
    hide: part
-   id: population
    label: Population
    dtype: raw
    default: 'None'
    hide: part
-   id: snr_db
    label: SNR (dB)
    dtype: real
    default: '10'
-   id: cfo_max
    label: CFO Max
    dtype: real
    default: '0.15'
-   id: cfo_model
    label: CFO Model
    dtype: enum
    options: [uniform, gaussian]
    hide: part
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part
-   id: frames
    label: Frames
    dtype: int
    default: '0'
    hide: part
-   id: common_cfo
    label: Common CFO
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: correlation
    label: Correlation
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: gain_spread_db
    label: Gain Spread (dB)
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: rician_k
    label: Rician K
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: power_error_db
    label: Power Error (dB)
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: timing_offset
    label: Timing Offset
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: dc_offset
    label: DC Offset
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: adc_clip
    label: ADC Clip
    category: Impairments
    dtype: raw
    default: 'None'
    hide: part

outputs:
-   {label: k_true, domain: stream, dtype: float}
-   domain: stream
    dtype: complex
    multiplicity: ${ antennas }

asserts:
- ${ antennas > 0 }

templates:
    imports: import rx_aue.gnuradio.blocks
    make: |-
        rx_aue.gnuradio.blocks.SourceBlock(
            antennas=${antennas},
            users=${users},
            schedule=${schedule},
            activity=${activity},
            population=${population},
            snr_db=${snr_db},
            cfo_max=${cfo_max},
            cfo_model='${cfo_model}',
            seed=${seed},
            frames=${frames},
            common_cfo=${common_cfo},
            correlation=${correlation},
            gain_spread_db=${gain_spread_db},
            rician_k=${rician_k},
            power_error_db=${power_error_db},
            timing_offset=${timing_offset},
            dc_offset=${dc_offset},
            adc_clip=${adc_clip},
        )

documentation: |-
    Synthetic pilots from the model in T. Hara, arXiv:2408.05988: two samples a frame on each
    antenna, with one user's power at 1. k_true has one float a frame. Put a Throttle on any
    one output to set the pace.

    Users: K. Schedule, as in 5:1000,25:1000, steps K instead; Activity draws each of the
    Population afresh every frame.
    CFO Max: the largest offset, in cycles per sample.
    Frames: end after this many, or never with 0.

file_format: 1
