"""Finding copies: codes propose pairs, and pixels decide.

| Module | Job |
|---|---|
| `finder` | The entry point. It leaves out the files that have changed or gone |
| `grouping` | Reads each picture, has its candidates compared, and makes the groups |
| `sketches` | The small version of each picture, with its keypoints |
| `candidates` | Which pairs are worth comparing |
| `alignment` | Lays one picture over another |
| `pair_check` | Decides whether two aligned pictures are the same, an edit, or different |
| `extras` | Which files can be deleted with nothing lost |
| `listing` | The resulting groups, and the space to be freed |
"""

THRESHOLD = 0.57  # the default of `hhf duplicates --threshold`
