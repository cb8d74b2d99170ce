"""Ways of reading data that a stored model may ask for, so that its items and codes stay the same.

A new model has none of them. To change how files are read, add the old way here and in `migrate`.
"""

from enum import StrEnum, auto

Quirks = tuple[str, ...]


class Quirk(StrEnum):
    # Decoding a picture.
    WHOLE_JPEGS = auto()  # a large JPEG is not decoded at a smaller scale
    FLAT_DEEP_GREYS = auto()  # greys that use little of their range are not stretched
    ZERO_IS_BLACK = auto()  # whatever a TIFF of more than 8 bits says
    ONE_RANGE_FOR_ARRAYS = auto()  # and not one for each array of a data set
    FLAT_HDR = auto()  # a PQ or HLG photo is not mapped to the standard range
    NO_COLOUR_PROFILES = auto()
    PROFILES_OF_PLAIN_COLOURS = auto()  # a palette ignores its profile, which drops a colour key

    # Finding the pictures.
    FEWER_FORMATS = auto()  # HEIF and JPEG 2000 are not known by header, nor RAW files by suffix
    REPEATED_LINKS = auto()  # a file is an item for each link that leads to it
    SYSTEM_FOLDERS = auto()  # recycle bins and thumbnail folders are read

    # Finding the labels and the split.
    NO_JOINED_PART_NAMES = auto()  # TrainImages and valset are not parts
    FLOATS_ARE_CLASSES = auto()  # 1.0 is another class than 1
    LABEL_COLUMN_OF_TABLES = auto()  # --label-column does not apply to lists and embeddings
    NO_TABLES_IN_PARTS = auto()  # such as train/_classes.csv
    NO_HUB_LAYOUTS = auto()  # Hugging Face's Parquet shards and metadata files
    TRUSTED_CLASS_FOLDERS = auto()  # even if they are named as parts, or lie beside labels
    RAW_LABELS = auto()  # NaN, -1 and a stray Cat beside cat are classes
    LOOSE_SHARD_PARTS = auto()  # test_corrupted is more of test
    NO_QUERY_COLUMNS = auto()  # a table's is_query and is_gallery are labels
    UNCENTRED_EMBEDDINGS = auto()  # the head does not subtract their mean
