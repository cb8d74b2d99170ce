"""From a network and a split to scores."""
