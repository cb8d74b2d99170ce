"""From a config and examples to trained weights. The only files it writes are cached features."""
