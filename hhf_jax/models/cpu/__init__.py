"""The formulations that a CPU runs faster. `models.convolution` chooses them."""
