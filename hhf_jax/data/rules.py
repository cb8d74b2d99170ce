"""The rules by which files become items and pixels have a version.

A run keeps the version that it began with, and a model that of its run. So a correction reaches new
runs only, and what was stored still matches its data and its codes.

Version 2 decodes large JPEGs at a reduced scale, stretches deep greys that use little of their
range, takes a file once however links reach it, merges classes written as 1 and 1.0, and knows more
formats and names of parts.
"""

RULES = 3
