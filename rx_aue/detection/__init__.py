"""From how many users to which ones: numpy only, with no I/O."""
