"""Greets the `name` in the URL with the word from the base config."""

import json
import sys
from typing import Any


def main(info: dict[str, Any]) -> None:
    word: str = info["config"]["plugin"]["word_tools"]["config"]["greeting"]["word"]
    name: str = info["request"]["query"].get("name", ["world"])[0]
    print(json.dumps({"greeting": f"{word}, {name}"}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
