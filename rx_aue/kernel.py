"""Whether the compiled kernels are in use. Without them, numpy does the same work."""

import importlib
import os


def _were_built() -> bool:
    try:
        for package in ("frontend", "estimation"):
            importlib.import_module(f"rx_aue.{package}._kernel")
    except ImportError:
        return False
    return True


COMPILED = not os.environ.get("RX_AUE_NO_KERNEL") and _were_built()
