"""From frames to counts: numpy only, with no I/O."""
