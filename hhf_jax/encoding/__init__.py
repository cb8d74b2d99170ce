"""From items to codes: batched forward passes, cached features, and the trained encoder."""
