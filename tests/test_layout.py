"""The package's shape: its folders, its class names and the docstrings of what it exports."""

import ast
import doctest
import inspect
from collections import Counter

import pytest
from studies import ROOT

import gfmr_cli

PACKAGE, TESTS = ROOT / "gfmr_cli", ROOT / "tests"
FOLDERS = {x.parent.relative_to(PACKAGE) for x in PACKAGE.rglob("__init__.py")}


def test_the_tests_have_the_packages_folders():
    tested = {x.parent.relative_to(TESTS) for x in TESTS.rglob("test_*.py")}
    assert {x.as_posix() for x in tested ^ FOLDERS} == {"benchmarks", "tools"}


def test_no_folder_has_more_than_about_a_dozen_modules():
    sizes = {x.as_posix(): len(list((PACKAGE / x).glob("[!_]*.py"))) for x in FOLDERS}
    assert not {name: size for name, size in sizes.items() if size > 13}


def test_no_two_classes_share_a_name():
    nodes = (x for file in PACKAGE.rglob("*.py") for x in ast.walk(ast.parse(file.read_bytes())))
    names = Counter(x.name for x in nodes if isinstance(x, ast.ClassDef))
    assert len(names) > 100 and not [name for name in names if names[name] > 1]


@pytest.mark.parametrize("name", gfmr_cli.__all__)
def test_an_export_documents_its_parameters_and_its_examples_run(name):
    export = getattr(gfmr_cli, name)
    text = inspect.getdoc(export)
    assert "\n---" in text
    if not (isinstance(export, type) and issubclass(export, BaseException)):
        documented = {x.split(" : ")[0].lstrip("*") for x in text.splitlines()}
        assert {x for x in inspect.signature(export).parameters if x[0] != "_"} <= documented
    for example in doctest.DocTestFinder().find(export):
        assert not doctest.DocTestRunner().run(example).failed
