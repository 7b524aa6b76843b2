"""What a walk through the code has found."""

import enum
from pathlib import Path


class Weight(enum.Enum):
    #: It cannot start, in the sandbox or anywhere.
    BROKEN = enum.auto()
    #: It cannot start in the sandbox.
    STOPS = enum.auto()
    #: It starts, but a part of its work needs a process.
    NEEDS_PROCESS = enum.auto()
    DOUBT = enum.auto()
    #: A doubt, unless the options name a host.
    UNKNOWN_HOST = enum.auto()


class Findings:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # Only the first place counts for each cause.
        self._places: dict[tuple[Weight, str], str] = {}
        #: Each is the word after `--allow-`, and a value that may have gaps.
        self.needs: dict[tuple[str, str], None] = {}
        #: What is handed to a call that nothing is known of.
        self.named_paths: dict[str, None] = {}
        self.named_hosts: dict[str, None] = {}
        self.opens_sockets = self.moves_files = False

    def note(self, weight: Weight, path: Path, line: int | None, cause: str, detail: str = "") -> None:
        place = f"{path.relative_to(self._folder)}:{line}: " if line else f"{path.relative_to(self._folder)} "
        self._places.setdefault((weight, cause), place + detail + cause)

    def need(self, allow: str, value: str) -> None:
        self.needs[allow, value] = None

    def _texts(self, *weights: Weight) -> list[str]:
        return [text for (weight, _), text in self._places.items() if weight in weights]

    def summary(self, possible: "Findings") -> dict[str, object]:
        """`possible` is what other options, or code that seems unused, would add."""
        known = {cause for _, cause in self._places}
        serious = (Weight.STOPS, Weight.NEEDS_PROCESS)
        others = (
            text for (weight, cause), text in possible._places.items() if weight in serious and cause not in known
        )
        return {
            "problems": self._texts(Weight.BROKEN, Weight.STOPS),
            "needs_process": self._texts(*serious),
            "doubts": self._texts(Weight.BROKEN, Weight.DOUBT),
            "unknown_hosts": self._texts(Weight.UNKNOWN_HOST),
            "off_the_way": list(others),
            "needs": [*self.needs, *(("net", host) for host in self.named_hosts if self._texts(Weight.UNKNOWN_HOST))],
            "named_paths": list(self.named_paths),
            "opens_sockets": self.opens_sockets,
            "moves_files": self.moves_files,
        }
