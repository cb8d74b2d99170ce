import ast
import importlib.util
import re
import subprocess

import pytest

import hhf_jax
from tests import samples

# A module imports from its own package and from the layers before its own.
LAYERS = [
    {"errors", "custom", "lazy"},
    {"arrays", "system"},
    {"dispatch"},
    {"codes"},
    {"hamming", "losses", "optim"},
    {"metrics", "fitted"},
    {"models"},
    {"config"},
    {"data"},
    {"encoding", "migrate"},
    {"training", "evaluation"},
    {"runs"},
    {"report", "index"},
    {"api"},
    {"photos"},  # so only the commands may import the picture application
    {"cli"},
    {"__main__", "__init__"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
PACKAGE = samples.ROOT / "hhf_jax"


def dotted_names(source, package):
    """All that a module imports, takes from `hhf_jax`, or names in a string to import it later."""
    nodes = list(ast.walk(ast.parse(source)))
    aliases = [alias for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    roots = {"hhf_jax", *(alias.asname for alias in aliases if alias.name == "hhf_jax")}
    yield from (alias.name for alias in aliases)
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in roots:
            yield f"hhf_jax.{node.attr}"
        elif isinstance(node, ast.Constant) and re.fullmatch(r"[\w.:]+", str(node.value)):
            yield str(node.value)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            name = getattr(node.args[0], "value", None)
            if isinstance(name, str):
                yield importlib.util.resolve_name(name, package)


def imported_layers(source, package):
    """A public name, such as `hhf_jax.train`, counts as the module that it comes from."""
    homes = hhf_jax._HOMES | {"InputError": "errors", "__version__": "errors", "*": "__init__"}
    found = (re.match(r"hhf_jax\.([\w*]+)", name) for name in dotted_names(source, package))
    return {homes.get(match[1], match[1]).partition(".")[0] for match in found if match}


@pytest.mark.parametrize(
    "source",
    [
        "from hhf_jax.runs.run import Run",
        "from hhf_jax import runs",
        "from hhf_jax import load",
        "import os, hhf_jax.runs.run as folder",
        "from ..runs import folder",
        "from .. import runs",
        "def late():\n    import hhf_jax\n    return hhf_jax.load",
        "import hhf_jax as h; h.runs.folder",
        "importlib.import_module('hhf_jax.runs')",
        "import_module('..runs', __package__)",
        "__import__(f'hhf_jax.runs.{name}')",
        "pkgutil.resolve_name('hhf_jax.runs.run:Run')",
    ],
)
def test_every_kind_of_import_is_seen(source):
    assert imported_layers(source, "hhf_jax.data") == {"runs"}


def test_imports_point_down_the_layers():
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        package = ".".join(path.parent.relative_to(samples.ROOT).parts)
        for target in imported_layers(path.read_text(), package):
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
    assert found == {"pickles.py": {"_Unpickler"}}  # which has no public name


def test_only_one_module_knows_pmap():
    assert [p.name for p in PACKAGE.rglob("*.py") if "jax.pmap(" in p.read_text()] == ["step.py"]


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        (
            "from hhf_jax import codes, hamming, losses, metrics",
            "flax orbax optax tensorflow_datasets",
        ),
        ("import hhf_jax.cli", "jax"),
        ("from hhf_jax import cli; cli.parse(['search', 'a', 'b'])", "flax cv2 pillow_heif"),
        (
            "from hhf_jax import cli; cli.parse(['train'])",
            "cv2 pillow_heif datasets platformdirs",
        ),
    ],
)
def test_imports_stay_light_and_change_no_setting(statement, absent):
    code = f"import logging, sys; {statement}; "
    code += f"print(logging.root.handlers, set({absent.split()}) & set(sys.modules))"
    with samples.spawn("-c", code, stdout=subprocess.PIPE) as process:
        assert process.stdout.read() == "[] set()\n"


def test_the_backbones_may_first_be_imported_inside_a_network_s_call():
    code = (
        "import flax.linen as nn, jax, numpy; from hhf_jax.models.network import HashNetwork; "
        "init = HashNetwork(nn.Dense(3), 12).init; "
        "print(list(jax.eval_shape(init, jax.random.key(0), numpy.ones((1, 4)))['params']))"
    )
    with samples.spawn("-c", code, stdout=subprocess.PIPE) as process:
        assert process.stdout.read() == "['body', 'head']\n"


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
