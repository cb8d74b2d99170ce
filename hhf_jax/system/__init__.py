"""Files, locks, the cache, progress and processes: all that touches the machine."""
