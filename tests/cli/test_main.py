import pytest
from studies import python


@pytest.mark.parametrize("words", [["--help"], ["fit", "--help"]])
def test_help_imports_nothing_heavy(words):
    done = python(
        "import sys; from gfmr_cli.cli.main import main\n"
        f"main({words}, standalone_mode=False)\n"
        "print({'numba', 'pandas', 'nilearn', 'numpy'} & set(sys.modules))"
    )
    assert "gfmr fit --images" in done.stdout and done.stdout.endswith("set()\n")
