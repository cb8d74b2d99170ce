"""How each version of the reader turns files into items and pixels.

A run keeps the reader version that it began with, under the key `rules`, and so does its model. A
correction therefore reaches new runs only, and a stored run still matches its data and its codes.

Each name below is one difference. Call it with a version to learn whether that version has it.
"""

from collections.abc import Callable

LATEST_READER = 4


def _since(first: int) -> Callable[[int], bool]:
    return lambda version: version >= first


# Decoding a picture.
reduces_large_jpegs = _since(2)  # by decoding them at a smaller scale
stretches_deep_greys = _since(2)  # if they use little of their range; infinity reads as 0
inverts_white_is_zero = _since(3)  # in a TIFF of more than 8 bits
resizes_with_any_filter = _since(3)  # otherwise every model gets the bilinear filter
detects_range_per_array = _since(3)  # otherwise one range serves all the arrays of a data set
maps_hdr_tones = _since(4)  # otherwise a PQ or HLG photo reads grey and flat

# Finding the pictures.
knows_more_formats = _since(2)  # detects HEIF and JPEG 2000 by header, and skips RAW files
follows_links_once = _since(2)  # so that a file is one item, however many links lead to it
skips_system_folders = _since(3)  # such as recycle bins and thumbnail folders

# Finding the labels and the split.
splits_joined_part_names = _since(2)  # such as TrainImages and valset
merges_whole_floats = _since(2)  # so that 1 and 1.0 are one class
takes_any_label_column = _since(2)  # otherwise --label-column applies to tables alone
finds_a_table_in_each_part = _since(2)  # such as train/_classes.csv
reads_hub_layouts = _since(3)  # Hugging Face's Parquet shards of pictures, and its metadata files
doubts_class_folders = _since(4)  # if they are named as parts, or lie beside files of labels
cleans_labels = _since(4)  # otherwise NaN, -1 and a stray Cat beside cat are classes
needs_exact_shard_parts = _since(4)  # otherwise test_corrupted is more of test
reads_query_columns = _since(4)  # a table's is_query and is_gallery

# Encoding. Version 1 uses bfloat16 if the backbone trained in it, and never if it was frozen.
encodes_bfloat16_only_if_frozen = _since(2)
has_bfloat16_transformers = _since(3)  # otherwise transformers only round their kernels
centres_embeddings = _since(4)  # the head subtracts their mean over the training items
