"""The rules of docs/architecture.md that a reader of the source can check."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def imports(path):
    nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
    return {f"{node.module}.{name.name}" for node in nodes for name in node.names}


@pytest.mark.parametrize(
    ("files", "barred"),
    [
        ("integrations/**/*.py", r"\b(_rules(?!\.pruning)|detectors|_report)\b"),
        ("ssconverge/_showing/*.py", r"\b(detectors|monitor|_report|_trace)\b"),
        ("ssconverge/detectors/*.py", r"\b(_showing|monitor)\b"),
        ("ssconverge/_rules/*.py", r"\b(detectors|monitor|_showing|_trace)\b"),
    ],
)
def test_imports_go_one_way(files, barred):
    found = {name for path in ROOT.glob(files) for name in imports(path)}
    assert found and not [name for name in found if re.search(barred, name)]


def test_nobody_reaches_into_a_monitor_or_its_detector():
    paths = [
        *ROOT.glob("integrations/**/*.py"),
        *ROOT.glob("ssconverge/_cli/*.py"),
        ROOT / "ssconverge/monitor.py",
    ]
    assert not [
        path.name
        for path in paths
        if re.search(r"(monitor|detector|trial)\._(?!trial_id)[a-z]", path.read_text())
    ]


def test_the_oldest_versions_that_are_tested_are_the_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    floors = [*project["dependencies"], *extras["fast"], *extras["plot"]]
    assert {f"{floor.replace('>=', '==')}.0" for floor in floors} <= set(extras["test-oldest"])


def test_adapters_use_only_the_stated_helpers_of_the_core():
    stated = (ROOT / "docs/architecture.md").read_text().partition("**Of the core's private modules**")[2]
    allowed = set(re.findall(r"`(_\w+)", stated.partition("\n\n")[0]))
    names = {name for path in ROOT.glob("integrations/**/*.py") for name in imports(path)}
    assert {name.split(".")[1] for name in names if name.startswith("ssconverge._")} == allowed
