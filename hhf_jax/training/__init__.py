"""From a recipe and examples to trained weights. It writes no file."""
