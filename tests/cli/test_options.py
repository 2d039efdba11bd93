import pytest
from studies import gfmr, run, save

from gfmr_cli.options import SPECS


def test_config_paths_are_relative_to_it_and_flags_override_it(study):
    config = study.folder / "configs/c.toml"
    config.parent.mkdir()
    config.write_text(
        'images = "../imgs/*.gz"\ncovariates = "../cov.csv"\nlam = 5\ndrop-missing = true\n'
        'tails = [1, 20]\n[contrast]\ndecade = "10*age"\n'
    )
    fitted = run(study.folder / "out", "--config", config, "--lam", 0, "--no-drop-missing")
    options = study.check(fitted).record["options"]
    assert options.keys() == SPECS.keys()
    assert fitted.stored.record.options["covariates"] == study.csv
    assert (options["tails"], options["drop_missing"]) == ([20, 1], False)
    assert fitted.map("decade") == pytest.approx(10 * fitted.map("age"))


@pytest.mark.parametrize(
    "line, message",
    [
        ("fromula = 'age'", "unknown key 'fromula'. Did you mean 'formula'?"),
        ("lambda = 1", "Did you mean 'lam'?"),
        ("no_report = true", "Write report = false"),
        ("tol = '0.1'", "tol must be a number above 0"),
        ("threads = 1.5", "threads must be a whole number"),
        ("seed = true", "seed must be a whole number"),
        ("center = 1", "center must be true or false"),
        ("lam = nan", "lam must be 'auto' or a number"),
        ("mask = 3", "mask must be a path"),
        ("solver = 'amdm'", "Did you mean 'admm'?"),
        ("lam = ", "not valid TOML"),
    ],
)
def test_a_faulty_config_is_explained(study, line, message):
    (study.folder / "c.toml").write_text(line)
    assert message in study.refusal("--config", study.folder / "c.toml")


def test_usage_errors(study):
    assert "at least one path" in gfmr("fit", "--images", "--lam", 1, status=2)
    assert "No file matches" in gfmr("fit", "--images=none*", "--covariates", study.csv, status=2)
    assert "--period is for curves" in study.refusal("--period", 3)


def test_a_dry_run_prints_the_plan_and_writes_nothing(study):
    del study.images[0]
    fitted = study.fit("--dry-run")
    assert not fitted.folder.exists()
    line = next(line for line in fitted.said.splitlines() if "sub-05_gm" in line)
    assert line.split()[-3:] == ["1", f"{study.table.age[4]:g}", "1"]
    assert "sub-01  no image" in fitted.said and "Memory: about" in fitted.said


def test_several_errors_are_reported_together(study):
    table = study.table.astype(str)
    table.loc[2, "age"], table.loc[3, "sex"] = "4O", "n/a"
    study.write_table(table)
    save(study.images[5], study.Y[5, 1:])
    study.images[6].write_text("")
    said = study.refusal("--dry-run", "--mask", "absent.nii")
    for fault in "'4O'", "'sex' is missing", "sub-06_gm.nii.gz is 5×5×4", "is empty", "absent.nii":
        assert fault in said


def test_a_repeated_model_flag_says_that_only_the_last_is_used(study):
    fitted = study.fit("--formula", "age", "--confounds", "age", "--confounds=sex")
    assert fitted.record["options"]["confounds"] == "sex"
    assert '--confounds "A + B"' in fitted.said and "Note: --formula" not in fitted.said
