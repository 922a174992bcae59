import inspect
import re
import shlex
from pathlib import Path

import pytest

import napari_microprep as mp
from docs.make_reference import PAGE, reference
from napari_microprep.cli.main import command_groups, main, parser_for
from napari_microprep.sample_data import ore_section
from napari_microprep.sample_nuclei import fluorescent_field, stained_section

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    pattern = rf"^```({'|'.join(languages)})\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines())
    return [words[1:] for words in lines if words[:1] == ["microprep"]]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python", "sh", "yaml")], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Python runs; a YAML block is recipe.yaml; a command runs if the files that it reads exist."""
    known = {command.name: command for group in command_groups().values() for command in group}
    monkeypatch.chdir(tmp_path)
    mp.write(ore_section().image, "ore.tif")
    mp.write(stained_section((200, 200)).image, "slide.ome.tif")
    field = fluorescent_field((200, 200)).image
    mp.write(mp.Image(field, axes="CYX", channels=["DAPI", "CD3"]), "field.tif")
    if page.name == "batch.md":  # the only page that uses a recipe without making one
        mp.Recipe(["delineate"]).save("recipe.yaml")
    Path("fields").mkdir()
    for number in range(4):
        mp.write(ore_section((128, 128), seed=number).image, f"fields/{number}.tif")
    namespace = {"__name__": "example"}
    for language, text in blocks(page, "python", "sh", "yaml"):
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "yaml" and text.startswith("version:"):
            Path("recipe.yaml").write_text(text, encoding="utf-8")
            assert mp.Recipe.load("recipe.yaml").entries
        for words in commands(text) if language == "sh" else ():
            if "--help" not in words:
                parser_for(known[words[0]]).parse_args(words[1:])
            if words[1:2] in (["ore.tif"], ["recipe.yaml"]) and not {"view", "--scheduler"} & {
                *words
            }:
                assert main([*words, *["--overwrite"] * (words[0] != "info")]) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_pictures_exist(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_is_up_to_date():
    assert PAGE.read_text(encoding="utf-8") == reference(), "run: python -m docs.make_reference"


@pytest.mark.parametrize("name", [n for n in mp.__all__ if inspect.isfunction(getattr(mp, n))])
def test_every_public_function_is_documented_in_full(name):
    sections = re.findall(r"^(.+)\n-+$", inspect.getdoc(getattr(mp, name)), re.MULTILINE)
    wanted = {"Parameters", "See Also", "Examples"}
    if inspect.signature(getattr(mp, name)).return_annotation != "None":
        wanted.add("Returns")
    assert wanted <= set(sections)
