"""What `inspect` makes of a capture: the layouts that fit it, checked by counting with them."""
