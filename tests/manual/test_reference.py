"""The reference agrees with the code, and the examples in docstrings run."""

import doctest
import runpy
from importlib import import_module

import pytest

import edgeflock
from support.places import TOP

FOLDERS = ("agents", "coordinator", "crypto", "edgeflock", "model", "protocol")
WITH_EXAMPLES = sorted(
    ".".join(["edgeflock", *file.relative_to(TOP).with_suffix("").parts])
    .replace("edgeflock.edgeflock", "edgeflock")
    .removesuffix(".__init__")
    for folder in FOLDERS
    for file in (TOP / folder).rglob("*.py")
    if ">>> " in file.read_text()
)


def test_the_reference_is_current():
    page = runpy.run_path(str(TOP / "docs" / "reference.py"))["page"]()
    assert (TOP / "docs" / "reference.md").read_text() == page, "run `make reference`"


def test_editors_are_shown_the_names_that_can_be_imported():
    source = (TOP / "edgeflock" / "__init__.py").read_text()
    shown = [line.split() for line in source.splitlines() if line.startswith("    from ")]
    homes = {name: import_module(module) for _, module, _, name, *_ in shown}
    assert sorted(homes) == edgeflock.__all__
    assert all(getattr(home, name) is getattr(edgeflock, name) for name, home in homes.items())


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(module):
    failed, attempted = doctest.testmod(import_module(module))
    assert (failed, attempted > 0) == (0, True)
