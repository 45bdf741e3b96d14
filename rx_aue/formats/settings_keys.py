"""What a settings file may hold, for any reader. A test holds this equal to the commands' flags."""

TABLES = """
calibrate combine detect estimate inspect install-blocks keygen loopback monitor plan receive record
replay reproduce sweep transmit waveform
""".split()  # noqa: SIM905

KEYS = """
activity adc-clip allow antenna-range antennas array-seed axes batch calibrate calibration cfo-max
cfo-max-hz cfo-model clip-level common-cfo common-sequence consumers correlation data-symbols
datatype datetimes dc-offset deadline detect directory drift-ppm fixed-channels flowgraphs forget
format frames free-running frequency gain-spread-db guess hint hold identify idle input input-bind
input-format interval jobs json key labels-from lateness list-variables live lossless max-latency
max-streams max-users metrics min-samples noise-var nrmse offset output output-connect output-dir
overwrite per-antenna period pilot pilot-length pilot-spacing pilot-tag plain-input plot pmt-output
population power-error-db power-spread-db preamble-length preambles pull queue-messages quiet rate
raw raw-output reference rician-k sample-rate schedule scheduler seconds seed sequences server-key
signature-seed signatures silence skip-bytes snr-db start static stream stream-timeout strict tags
taps threshold timestamps timing-offset tone topic true-cfo-max true-cfo-model true-power-error-db
user user-power users variable vary vlen whiten window write-settings
""".split()  # noqa: SIM905
