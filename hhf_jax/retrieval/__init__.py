"""Indexes of codes, and what is done with them: searching, finding duplicates, and serving.

The commands' help shows the two values below, so they are defined here, where no JAX is imported.
"""

ORDERS = ("similar", "code")
THRESHOLD = 0.57  # the default of `hhf duplicates --threshold`
