"""Imports point down the table in docs/architecture.md, and never to a sibling."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "amsjax"
LAYERS = [
    {"_checks", "_errors"},
    {"_xla"},
    {"_problems"},
    {"_estimates"},
    {"_driver"},
    {"_lanes", "_particles"},
    {"_ams", "_fixed", "_static", "_guided", "_counting"},
    {"_learning", "theory", "_compare", "_monte_carlo", "variants"},
    {"_guiding"},
    {"_design", "_rates", "_sensitivity"},
    {"_reactive"},
    {"_sbml", "molecular", "plot", "models"},
    {"__init__"},
    {"_cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for top, part, *_ in (f"{module}.__init__".split(".") for module in modules):
            if top == "amsjax":
                yield part if part in HEIGHT else "__init__"


@pytest.mark.parametrize(
    "path",
    sorted(PACKAGE.glob("*.py")) + sorted(PACKAGE.glob("*/__init__.py")),
    ids=lambda p: str(p.relative_to(PACKAGE)),
)
def test_imports_point_down(path):
    is_folder = path.parent != PACKAGE
    own = path.parent.name if is_folder else path.stem
    for file in path.parent.rglob("*.py") if is_folder else [path]:
        upward = {part for part in imported_parts(file) if HEIGHT[part] >= HEIGHT[own]} - {own}
        assert not upward, f"{file.relative_to(PACKAGE)} imports {sorted(upward)}"
