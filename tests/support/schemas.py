"""The schemas in docs/schemas/. To write them anew: python -m tests.support.schemas"""

import json

from streamer.outputs.schemas import all_schemas
from streamer.service.commands import Command
from tests.support.manual import DOCS

FOLDER = DOCS / "schemas"


def documented():
    return {path.stem: json.loads(path.read_text("utf-8")) for path in FOLDER.glob("*.json")}


if __name__ == "__main__":
    for name, schema in all_schemas(Command).items():
        (FOLDER / f"{name}.json").write_text(json.dumps(schema, indent=2) + "\n", "utf-8")
