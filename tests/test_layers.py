import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["citydb_cli"],
    ["citydb.server", "citydb.demo"],
    ["citydb.city"],
    ["citydb.tiles"],
    ["citydb.store"],
    ["citydb.formats"],
    ["citydb.reconstruct", "citydb.csg", "citydb.surface", "citydb.imagery"],
    ["citydb.geometry"],
    ["citydb.survey"],
    ["citydb.model", "citydb.errors"],
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}


def layer(module):
    return next((name for name in LEVELS if f"{module}.".startswith(f"{name}.")), None)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    against = []
    for path in [*ROOT.glob("citydb/**/*.py"), *ROOT.glob("cli/*.py")]:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).replace("cli.", "citydb_cli.", 1)
        if module not in ("citydb.__init__", "citydb.__main__"):
            own = layer(module)
            others = {layer(name) for name in imports(path)} - {None, own}
            against += [(module, other) for other in others if LEVELS[other] <= LEVELS[own]]
    assert against == []


def test_only_the_store_speaks_to_the_database():
    def speaks(path):
        return any(name.startswith(("psycopg", "sqlalchemy", "citydb.store.queries")) for name in imports(path))

    folders = {path.parent for path in [*ROOT.glob("citydb/**/*.py"), *ROOT.glob("cli/*.py")] if speaks(path)}
    assert folders == {ROOT / "citydb" / "store"}


def test_every_package_is_in_the_wheel():
    listed = (ROOT / "pyproject.toml").read_text("utf-8")
    packages = [".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("citydb/**/__init__.py")]
    assert [package for package in packages if f'"{package}",' not in listed] == []
