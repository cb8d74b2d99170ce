"""The reader version: the rules by which files become items and pixels.

A run keeps the version that it began with, and a model that of its run. So a correction reaches new
runs only, and what was stored still matches its data and its codes.

Version 2 decodes large JPEGs at a reduced scale, stretches deep greys that use little of their
range, takes a file once however links reach it, merges classes written as 1 and 1.0, and knows more
formats and names of parts.

Version 3 knows files by their content, and passes over recycle bins and thumbnail folders. It
inverts a deep grey TIFF that says zero is white, and finds the range of each image array by itself.
It reads Parquet shards of pictures and metadata files as the Hugging Face hub lays them out.
"""

RULES = 3
