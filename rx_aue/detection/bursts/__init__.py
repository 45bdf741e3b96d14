"""Who sent a burst, from its two pilot symbols, where users arrive within a cyclic prefix."""
