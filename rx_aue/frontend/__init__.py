"""From samples to frames: where the pilots are, and cutting them out. numpy only."""
