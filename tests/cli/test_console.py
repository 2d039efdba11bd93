from gfmr_cli.cli import console


def test_a_log_gets_few_plain_lines(monkeypatch, capsys):
    clock = iter(range(100))
    monkeypatch.setattr(console.time, "monotonic", lambda: next(clock, 100))
    log = console.Console(quiet=False)
    for done in range(40):
        log.update("Reading", done, 40)
    log.notice("\x1b[2J")
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["Reading: 5%", "Reading: 42%", "Reading: 80%", "Note: \\x1b[2J"]
