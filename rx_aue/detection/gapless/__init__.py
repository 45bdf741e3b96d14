"""Which known sequences are in a gapless stream, found as a GNSS receiver finds satellites.

Here a frame has a row for each antenna, of 2P consecutive samples. A CFO is in cycles per P
samples, which is also the spacing of the FFT's bins.
"""
