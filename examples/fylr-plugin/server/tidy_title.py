"""Squeezes the spaces in each photo's title, and refuses a photo that has none."""

import json
import sys
from typing import Any


def tidy(objects: list[dict[str, Any]]) -> dict[str, Any]:
    changed: list[dict[str, Any]] = []
    for item in objects:
        title: str = " ".join((item["photo"].get("title") or "").split())
        if not title:
            return {"error": {"code": "word_tools.no_title", "error": "a photo needs a title", "statuscode": 400}}
        if title != item["photo"]["title"]:
            item["photo"]["title"] = title
            changed.append(item)
    return {"objects": changed}


if __name__ == "__main__":
    print(json.dumps(tidy(json.load(sys.stdin)["objects"])))
