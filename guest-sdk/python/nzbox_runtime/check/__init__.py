"""Finds out what a script will need, for `nzbox check`. Prints that as one line of JSON, after all other output.

The script's imports are really made, in a dry run with no grants. The rest of it is only read.
"""

import json
import os
from pathlib import Path

from .findings import Findings
from .loading import Loader
from .walk import Walk


def report(script: str) -> int:
    loader = Loader(Path(script))
    found, possible = Findings(loader.folder), Findings(loader.folder)
    Walk(loader, found, knows_options=True).through_all()
    Walk(loader, possible, knows_options=False).through_all()
    loader.note_compiled_modules(found)
    reply = f"\n{json.dumps(found.summary(possible))}\n".encode()
    while reply:
        reply = reply[os.write(1, reply) :]
    return 0
