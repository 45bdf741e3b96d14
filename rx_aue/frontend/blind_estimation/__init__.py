"""What `inspect` finds in samples that nobody has described."""
