"""A trained model in use: the index, searching it, and the server.

The help shows these two values, so they stand where reading them imports no JAX.
"""

ORDERS = ("similar", "code")
THRESHOLD = 0.57  # of `duplicates`. `experiments/tune_search.py` compares it with others
