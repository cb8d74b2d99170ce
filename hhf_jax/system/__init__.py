"""Files, locks, downloads, progress and processes: all that touches the machine."""
