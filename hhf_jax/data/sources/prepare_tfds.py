"""Download and prepare one set of tensorflow-datasets. `tfds` runs this as a process of its own.

Its arguments are the set's name, and the folder or "" for the usual one. It prints one line, which
is the prepared folder or else the reason for failing.
"""

import contextlib
import sys


def main(name: str, data_dir: str) -> int:
    try:
        with contextlib.redirect_stdout(sys.stderr):
            import tensorflow_datasets as tfds

            builder = tfds.builder(name, data_dir=data_dir or None, file_format="array_record")
            builder.download_and_prepare()
    except Exception as error:  # each builder raises its own
        print(str(error).strip().partition("\n")[0][:300] or type(error).__name__)
        return 1
    print(builder.data_dir)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
