import ast
import importlib
import re
import subprocess

import pytest

import hhf_jax
from tests import samples

# A module imports from its own package and from the layers before its own.
LAYERS = [
    {"errors", "python_parts"},
    {"arrays", "system"},
    {"dispatch"},
    {"codes"},
    {"hamming", "losses", "optim"},
    {"metrics"},
    {"data", "models"},
    {"encoding"},
    {"training", "evaluation"},
    {"runs"},
    {"report", "retrieval"},
    {"api"},
    {"cli"},
    {"__main__", "__init__"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
PACKAGE = samples.ROOT / "hhf_jax"


def test_imports_point_down_the_layers():
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hhf_jax"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert target == home or DEPTH[target] < DEPTH[home], (path, target)


def foreign_private_names(source):
    """Those that a module imports, or takes from an object, without defining them itself."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {n.name for n in nodes if isinstance(n, ast.FunctionDef | ast.ClassDef)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    own |= {
        n.attr
        for n in attributes
        if isinstance(n.ctx, ast.Store) and ast.unparse(n.value) == "self"
    }
    used = {node.attr for node in attributes} - own
    used |= {alias.name for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names}
    return {name for name in used if re.fullmatch(r"_[^_].*", name)} - {
        "_replace",
        "_asdict",
        "_fields",
    }


def test_no_module_uses_another_s_private_members():
    assert foreign_private_names("from a import _b; c._d; c._e = 1; self._f = self._f") == {
        "_b",
        "_d",
        "_e",
    }
    found = {
        path.name: names
        for folder in (PACKAGE, samples.ROOT / "experiments")
        for path in folder.rglob("*.py")
        if (names := foreign_private_names(path.read_text()))
    }
    # These belong to other libraries, which have no public way to do the same.
    assert found == {
        "pickles.py": {"_Unpickler"},
        "tfds.py": {"_download", "_recorded_url_infos", "_open_url", "_ImageEncoder"},
        "tfds_prepared.py": {"_is_gcs_disabled"},
    }


def test_only_one_module_knows_pmap():
    assert [p.name for p in PACKAGE.rglob("*.py") if "jax.pmap" in p.read_text()] == ["devices.py"]


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        (
            "from hhf_jax import codes, hamming, losses, metrics",
            "flax orbax optax tensorflow_datasets",
        ),
        ("import hhf_jax.cli; hhf_jax.cli.parser()", "jax numpy"),
        (
            "from hhf_jax import cli; p = cli.argparse.ArgumentParser(); "
            "cli.train.add_arguments(p); p.format_help()",
            "jax",
        ),
    ],
)
def test_imports_stay_light_and_change_no_setting(statement, absent):
    code = f"import logging, sys; {statement}; "
    code += f"print(logging.root.handlers, set({absent.split()}) & set(sys.modules))"
    with samples.spawn("-c", code, stdout=subprocess.PIPE) as process:
        assert process.stdout.read() == "[] set()\n"


def test_loading_a_run_says_nothing_and_leaves_logging_alone():
    code = "import hhf_jax, logging, sys; hhf_jax.load(sys.argv[1]); print(logging.root.handlers)"
    run = samples.ROOT / "tests" / "fixtures" / "v1" / "run"
    with samples.spawn(
        "-c", code, run, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        assert process.stdout.read() == "[]\n"


def test_the_api_page_lists_exactly_the_public_names():
    modules = [hhf_jax, *(importlib.import_module(f"hhf_jax.{name}") for name in hhf_jax._MODULES)]
    public = {f"{m.__name__.rpartition('.')[2]}.{name}" for m in modules for name in m.__all__}
    listed = re.findall(
        r"^\| `(\w+\.\w+)", (samples.ROOT / "docs" / "api.md").read_text(), re.MULTILINE
    )
    assert {
        name for name in listed if not name.startswith(("index.", "encoder.", "gallery."))
    } == public
