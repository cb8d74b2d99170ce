"""A trained model in use: the index, searching it, and the server."""
