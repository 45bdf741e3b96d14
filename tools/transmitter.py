"""The synthetic transmitter, as a process of its own. It takes the flags of `rx-aue transmit`."""

import sys

from rx_aue.cli import main

if __name__ == "__main__":
    sys.argv.insert(1, "transmit")
    main()
