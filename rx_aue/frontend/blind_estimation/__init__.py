"""What `inspect` finds in a stretch of samples that nobody has described."""
