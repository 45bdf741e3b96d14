"""GNU Radio blocks. Only `blocks` imports GNU Radio, so the definitions install without it."""
