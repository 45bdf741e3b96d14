"""The long-running processes, and the loop that they share."""
