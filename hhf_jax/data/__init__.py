"""Reading data sets and batching them. Every kind of source is read into a `Dataset`."""
