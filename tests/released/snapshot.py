"""Write the interface of the covrisk that is imported to VERSION.json, beside this file."""

import json
import tempfile
from pathlib import Path

import covrisk as cr
from tests.released import command_line, library


def take():
    objects = library.instances()
    with tempfile.TemporaryDirectory() as scratch:
        command_line.write_inputs(Path(scratch))
        runs = {name: command_line.outputs(name, Path(scratch)) for name in command_line.RUNS}
    commands = [name for name in command_line.flags("covrisk") if not name.startswith("-")]
    settings = sorted(command_line.HERE.glob("*.toml"))
    return {
        "attributes": library.attributes(objects),
        "arguments": {k: library.arguments(v) for k, v in library.callables(objects).items()},
        "columns": library.columns(objects),
        "flags": {name: command_line.flags(name) for name in ["covrisk", *commands]},
        "toml": {path.name: command_line.toml_keys(path) for path in settings},
        "outputs": runs,
    }


def as_text(value, indent=""):
    """JSON with each list on one line."""
    if not isinstance(value, dict):
        return json.dumps(value)
    deeper = indent + "  "
    entries = [f"{deeper}{json.dumps(k)}: {as_text(v, deeper)}" for k, v in value.items()]
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


if __name__ == "__main__":
    text = as_text(take()) + "\n"
    with (command_line.HERE / f"{cr.__version__}.json").open("x", encoding="utf-8") as file:
        file.write(text)
