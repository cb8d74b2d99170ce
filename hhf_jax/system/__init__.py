"""Files, locks, downloads, progress and processes: all that touches the machine."""

# The folders of the cache. The help lists them, and `cache` is too heavy for it to import.
CACHE_KINDS = {
    "features": "backbone features of images",
    "compiled": "compiled programs",
    "data": "downloaded data sets",
}
