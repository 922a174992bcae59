"""The public interface as text. To record a release: ``python -m tests.released.surface``."""

import inspect
from pathlib import Path

import yaml

import napari_microprep as mp
from napari_microprep.cli.main import command_groups, parser_for
from napari_microprep.workflow.catalogue import our_declarations


def surface():
    names = {name: getattr(mp, name) for name in mp.__all__}
    names |= {f"footprints.{name}": getattr(mp.footprints, name) for name in mp.footprints.__all__}
    for name, thing in names.items():
        is_called = callable(thing) and thing not in (mp.Background, mp.Roi)  # made by functions
        parameters = inspect.signature(thing).parameters.values() if is_called else ()
        places = (
            f"{i}:{p.name}" if p.kind < p.KEYWORD_ONLY else p.name for i, p in enumerate(parameters)
        )
        yield " ".join([f"mp.{name}", *places])
    for name, declared in our_declarations().items():
        yield " ".join([f"recipe:{name}", *declared.model_fields])
    for command in (command for group in command_groups().values() for command in group):
        flags = [flag for action in parser_for(command)._actions for flag in action.option_strings]
        yield " ".join([f"microprep:{command.name}", *flags])
    manifest = yaml.safe_load((Path(__file__).parents[2] / "napari.yaml").read_text("utf-8"))
    yield from (command["id"] for command in manifest["contributions"]["commands"])


if __name__ == "__main__":
    print(*surface(), sep="\n")
