from studies import gfmr

from gfmr_cli.report.page import templates


def test_the_page_is_the_same_from_kept_damaged_and_unwritable_bytecode(study, monkeypatch):
    kept, folder = study.folder / "bytecode", study.fit().folder
    monkeypatch.setattr(templates, "cache_from_source", lambda _: kept / "templates.pyc")

    def page():
        gfmr("report", folder)
        return (folder / "report.html").read_bytes()

    expected = page()  # There is no folder to write to.
    kept.mkdir()
    assert page() == expected and any(kept.iterdir()) and page() == expected
    for file in kept.iterdir():
        file.write_bytes(file.read_bytes()[:30])
    assert page() == expected
