"""GNU Radio's own encodings, read and written without GNU Radio."""
