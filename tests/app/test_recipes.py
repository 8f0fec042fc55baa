import pytest

from smsi_bidsapp import UsageError
from smsi_bidsapp.cli.bidsapp import settings_from
from smsi_bidsapp.cli.parser import build_parser
from smsi_bidsapp.pipeline.recipe import load_recipe, shipped_recipes

RECIPE = (
    'format = 1\nmodels = ["smsi"]\n[steps]\ndenoise = "none"\n[options.smsi]\ntau = 3\nseed = 4\n'
)


@pytest.mark.parametrize("name", shipped_recipes())
def test_shipped_recipes_load(name):
    assert load_recipe(name).description


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_the_recipe(tmp_path, encoding):
    (path := tmp_path / "mine.toml").write_bytes(RECIPE.replace("\n", "\r\n").encode(encoding))
    flags = [
        "--workflow",
        str(path),
        "--debias",
        "none",
        "--set",
        "smsi.tau=auto",
        "--mem_mb",
        "2048",
    ]
    settings = settings_from(build_parser().parse_args(["in", "out", "participant", *flags]))
    recipe = settings.recipe
    assert (recipe.models, recipe.steps["denoise"], recipe.steps["debias"]) == (
        ("smsi",),
        "none",
        "none",
    )
    assert recipe.options == {"smsi": {"tau": "auto", "seed": 4}} and settings.memory_gb == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 9", "format 9"),
        ("models", "modles", "modles"),
        ('"none"', '"nlm"', "mppca or none"),
        ("tau = 3", "tau = ", "not valid TOML"),
        ("tau", "tao", "no option 'tao'"),
    ],
)
def test_mistakes_name_the_file(tmp_path, old, new, message):
    (path := tmp_path / "mine.toml").write_text(RECIPE.replace(old, new))
    with pytest.raises(UsageError, match=f"mine.toml.*{message}"):
        load_recipe(str(path))
