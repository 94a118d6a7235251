"""The schemas in docs/schemas/. To write them anew: python -m tests.support.schemas"""

import json

from streamer.alarms.commands import Command
from streamer.mqtt.schemas import all_schemas
from tests.support.manual import DOCS

FOLDER = DOCS / "schemas"


def documented():
    return {path.stem: json.loads(path.read_text("utf-8")) for path in FOLDER.glob("*.json")}


if __name__ == "__main__":
    for name, schema in all_schemas(Command).items():
        (FOLDER / f"{name}.json").write_text(json.dumps(schema, indent=2) + "\n", "utf-8")
