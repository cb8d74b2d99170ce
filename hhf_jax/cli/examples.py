"""The examples that each `--help` ends with."""

# Each command has a dict from an example's purpose to its command line. "" is `hhf` itself.
EXAMPLES = {
    "": {
        "Train codes on a folder per class": "hhf train --dataset photos",
        "Index a folder of pictures": "hhf index photos --out photos.index",
        "Find the pictures that are most like one": "hhf search photos.index query.jpg",
        "List a command's flags": "hhf train --help",
    },
    "train": {
        "Try it out, with no download": "hhf train --dataset digits --bits 12",
        "Train on a folder per class": "hhf train --dataset photos --out runs/mine",
        "Fine-tune ResNet-50 on CIFAR-100": "hhf train --dataset cifar100 --bits 12",
        "Start from a model on the hub": "hhf train --dataset photos --weights microsoft/resnet-50",
        "Repeat a run with another loss": "hhf train --config runs/mine --loss csq",
    },
    "evaluate": {
        "Score a run on its own data": "hhf evaluate runs/mine",
        "Score it on other labelled data": "hhf evaluate runs/mine --on other_photos --json",
    },
    "report": {"Compare two runs": "hhf report runs/mine runs/other --out both.html"},
    "index": {
        "Index a folder, or bring its index up to date": "hhf index photos --out photos.index",
        "Index it with a trained run": "hhf index runs/mine photos --out classes.index",
    },
    "search": {"Find similar pictures": "hhf search photos.index query.jpg --sheet found.png"},
    "duplicates": {"List and show the copies": "hhf duplicates photos.index --sheet copies.png"},
    "export": {"Write the codes as a table": "hhf export photos.index --out codes.csv"},
    "serve": {"Search from a browser": "hhf serve photos.index"},
    "cache": {"Delete the cached features": "hhf cache --clear features"},
}


def epilog(command: str) -> str:
    shown = (f"  # {purpose}\n  {line}" for purpose, line in EXAMPLES[command].items())
    return "examples:\n" + "\n".join(shown)
