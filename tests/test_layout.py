"""The rules of docs/architecture.md that a reader of the source can check."""

import ast
import re
import subprocess
import sys
import tomllib
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCE = [*ROOT.glob("ssconverge/**/*.py"), *ROOT.glob("integrations/**/*.py")]


def package_of(path):
    parts = path.relative_to(ROOT).parent.parts
    return list(parts if parts[0] == "ssconverge" else ("ssconverge", *parts))


def imports_in(code, package):
    """The full name of everything that the code imports."""
    found = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            found |= {name.name for name in node.names}
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) - node.level + 1] if node.level else []
            found |= {".".join(filter(None, [*start, node.module, name.name])) for name in node.names}
    return found


def home_of(name):
    """A name from the package's top counts as the module that the top takes it from."""
    from_the_top = imports_in((ROOT / "ssconverge/__init__.py").read_text(), ["ssconverge"])
    homes = {f"ssconverge.{full.rpartition('.')[2]}": full for full in from_the_top}
    return homes.get(name, name)


def imports(files):
    return {name for path in ROOT.glob(files) for name in imports_in(path.read_text(), package_of(path))}


@pytest.mark.parametrize(
    "line",
    [
        "from .. import Monitor",
        "from .. import monitor",
        "from ssconverge import Monitor",
        "from ..monitor import Monitor",
        "import ssconverge.monitor",
    ],
)
def test_every_way_to_import_is_seen(line):
    (name,) = imports_in(line, ["ssconverge", "_stopping"])
    assert home_of(name).startswith("ssconverge.monitor")


@pytest.mark.parametrize(
    ("files", "barred"),
    [
        ("ssconverge/_showing/*.py", "detectors|monitor|_stopping.report"),
        ("ssconverge/detectors/*.py", "monitor"),
        ("ssconverge/detectors/_[!t]*.py", "_showing"),
        ("ssconverge/detectors/_t[!r]*.py", "_showing"),
        (
            "ssconverge/_stopping/rules/*.py",
            "detectors|monitor|_showing|_stopping.(verdict|report|record|schedules)",
        ),
        ("ssconverge/_stopping/*.py", "monitor|integrations|_offline"),
        ("ssconverge/_saving/*.py", "monitor|integrations|_offline"),
        ("ssconverge/_[!_]*.py", "monitor|integrations|_offline"),
    ],
)
def test_imports_go_one_way(files, barred):
    found = set(map(home_of, imports(files)))
    assert found and not [name for name in found if re.match(rf"ssconverge(\.({barred})\b|$)", name)]


def test_adapters_use_only_public_names_and_the_stated_helpers():
    stated = (ROOT / "docs/architecture.md").read_text().partition("**Of the core's private modules**")[2]
    allowed = set(re.findall(r"`((?:detectors\.)?_[\w.]+)", stated.partition("\n\n")[0]))
    private = r"ssconverge\.(_stopping\.rules\.\w+|_stopping\.\w+|_\w+|detectors\.?\w*)"
    used = {found[1] for name in imports("integrations/**/*.py") if (found := re.match(private, name))}
    assert used == allowed


def test_nobody_reaches_into_a_monitor_or_its_detector():
    paths = [
        *ROOT.glob("integrations/**/*.py"),
        *ROOT.glob("ssconverge/_offline/cli/*.py"),
        *(ROOT / f"ssconverge/_stopping/{name}.py" for name in ("verdict", "batch", "reporting")),
        ROOT / "ssconverge/monitor.py",
    ]
    assert not [
        path.name
        for path in paths
        if re.search(r"(monitor|detector|trial)\._(?!trial_id)[a-z]", path.read_text())
    ]


def test_the_verdict_has_one_owner():
    """Other code may ask whether a reason is a certain one, but may not give one."""
    giving = re.compile(r"(return|else|=) ?Reason\.(STEADY|WORSENING|NON_FINITE)")
    assert [path.name for path in SOURCE if giving.search(path.read_text())] == ["verdict.py"]


def test_importing_and_saving_load_no_migration():
    code = (
        "import pickle, sys, ssconverge; monitor = ssconverge.Monitor(); "
        "monitor.load_state_dict(monitor.state_dict()); "
        "pickle.loads(pickle.dumps((monitor, monitor.report))); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "_saving.codec" in loaded and not re.search("migration|old_pickles", loaded)


def documented_options():
    """For each option, the classes that give it each text."""
    found = defaultdict(lambda: defaultdict(list))
    for path in SOURCE:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                section = (ast.get_docstring(node) or "").partition("Parameters\n---")[2].partition("\n\n")[0]
                for name, text in re.findall(r"^([\w, ]+) : (.*(?:\n {4}.*)+)", section, re.MULTILINE):
                    found[name][" ".join(text.split())].append(f"{path.parent.name}/{path.stem}")
    return found


# option: the files whose classes have a text of their own for it
OWN_TEXTS = {
    **{name: set() for name in ("ideal", "min_gain", "verbose", "wait_for_schedule", "strict", "sync")},
    **{name: set() for name in ("lower, upper", "interval", "noise_floor", "fraction")},
    "budget": {"optuna/_callback"},
    "warmup": {"optuna/_callback"},
    "caution": {"optuna/_pruner"},
    "detector": {"detectors/_vote", "detectors/_sequencer"},
    "restore_best": {"integrations/ray"},
    "average": {"sklearn/_wrappers", "ssconverge/monitor"},
}


@pytest.mark.parametrize("option", OWN_TEXTS)
def test_a_shared_option_has_the_same_text_everywhere(option):
    texts = documented_options()[option]
    (users,) = (files for files in texts.values() if not set(files) <= OWN_TEXTS[option])
    assert len(users) > 1


def test_the_oldest_versions_that_are_tested_are_the_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    floors = [*project["dependencies"], *extras["fast"], *extras["plot"]]
    assert {f"{floor.replace('>=', '==')}.0" for floor in floors} <= set(extras["test-oldest"])
