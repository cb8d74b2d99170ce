"""A run: its settings, its folder, and the way from data to scores."""
