"""The component's entry point.

componentize-py imports this module once and takes a snapshot of the interpreter. Every run starts from that
snapshot, so all that can be done without the host is done on import.
"""

import sys

from wit_world import exports

from nzbox_runtime import snapshot

snapshot.prepare()

# These bind names of the standard library, and must get the adapted ones.
from nzbox_runtime import check, script  # noqa: E402

snapshot.seal()


class Main(exports.Main):
    def run(self) -> int:
        snapshot.resume()
        if sys.argv[0] == "--check":
            return check.report(sys.argv[1])
        return script.run(sys.argv[0])
