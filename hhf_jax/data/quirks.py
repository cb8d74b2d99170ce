"""Old ways of decoding a picture, which a stored model asks for so that its codes stay the same.

A new model has none of them. To change how pictures are decoded, add the old way here and in
`migrate`. Finding files, labels and splits has no quirks: data is always read in today's way.
"""

from enum import StrEnum, auto

Quirks = tuple[str, ...]


class Quirk(StrEnum):
    WHOLE_JPEGS = auto()  # a large JPEG is not decoded at a smaller scale
    FLAT_DEEP_GREYS = auto()  # greys that use little of their range are not stretched
    ZERO_IS_BLACK = auto()  # whatever a TIFF of more than 8 bits says
    ONE_RANGE_FOR_ARRAYS = auto()  # and not one for each array of a data set
    FLAT_HDR = auto()  # a PQ or HLG photo is not mapped to the standard range
    NO_COLOUR_PROFILES = auto()
    PROFILES_OF_PLAIN_COLOURS = auto()  # a palette ignores its profile, which drops a colour key
