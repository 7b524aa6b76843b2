"""Tells from a call which files and hosts the code uses."""

import os
import posixpath
import re
from pathlib import Path
from typing import Any

from .findings import Findings, Weight
from .values import DOWNLOAD, DOWNLOADS, GAP, is_exact

_CONNECTS = re.compile(
    r"urllib\.request\.(urlopen|urlretrieve|build_opener)|http\.client\.HTTPS?Connection|xmlrpc\.client\.Server(Proxy)?"
    r"|requests\.(get|post|put|patch|delete|head|request|[sS]ession)|urllib3\.(PoolManager|request)|ftplib\.FTP\w*"
    r"|(smtplib|imaplib|poplib|nntplib|telnetlib)\.(SMTP|IMAP|POP3|NNTP|Telnet)\w*|socket\.(socket|create_connection)"
)
_URL = re.compile(r"(https?://)(?:[^/]*@)?([^/?#\s]*)(\S*)", re.DOTALL)
# What each does with its first arguments. A name with a dot before it is a method of a path.
_FILE_USES = {
    r"shutil\.(copy|copy2|copyfile|copytree)": ("read", "write"),
    r"shutil\.move|os\.(rename|renames|replace|link)|\.(rename|hardlink_to)": ("write", "write"),
    r"os\.symlink|urllib\.request\.urlretrieve|shutil\.unpack_archive": ("", "write"),
    r"os\.(makedirs|mkdir|remove|unlink|rmdir|chmod|chown|utime)|shutil\.(rmtree|chown|make_archive)": ("write",),
    r"sqlite3\.connect|shelve\.open|logging\.(basicConfig|FileHandler|handlers\.\w*FileHandler)": ("write",),
    r"\.(write_text|write_bytes|mkdir|touch|unlink|rmdir|chmod)": ("write",),
    r"os\.(listdir|scandir|walk|stat|access|path\.(exists|isdir|isfile|getsize|getmtime))|glob\.i?glob": ("read",),
    r"\.(read_text|read_bytes|exists|is_dir|is_file|iterdir|r?glob|stat)": ("read",),
}
_WRITES_BESIDE = re.compile(r"sqlite3\.connect|shelve\.open|logging\.handlers\.\w+")
_OPENS = re.compile(r"((io|codecs|gzip|tarfile)?\.)?open|zipfile\.ZipFile")
_ONLY_TEXT = re.compile(r"print|str|len|(os\.path|pathlib|re|os\.environ)\..*|os\.getenv|\.\w+")


class Places:
    """For one file."""

    def __init__(self, path: Path, folder: Path, source: str, found: Findings) -> None:
        self._path, self._folder, self._found, self._is_own = path, str(folder), found, path.parent == folder
        self._stays_in_own_folder = self._is_own and "chdir" not in source

    def call(self, line: int, name: str, arguments: list[Any], mode: Any) -> None:
        """`name` is empty for something of the script's own, or of unknown origin."""
        uses = next((uses for pattern, uses in _FILE_USES.items() if re.fullmatch(pattern, name)), None)
        if _OPENS.fullmatch(name):
            uses = ("write" if re.search("[wax+]", str(mode or [*arguments[1:], ""][0])) else "read",)
        self._found.moves_files |= len(uses or ()) > 1
        for allow, path in zip(uses or (), arguments, strict=False):
            needs_folder = _WRITES_BESIDE.fullmatch(name) and isinstance(path, str)
            self._file(line, allow, f"{path}.{GAP}" if needs_folder else path)
        if _CONNECTS.fullmatch(name):
            self._found.opens_sockets |= name.startswith(("socket.", "nntplib."))
            self._connection(line, [*arguments, GAP][0])
        elif not uses and self._is_own and not _ONLY_TEXT.fullmatch(name):
            for text in (argument for argument in arguments if isinstance(argument, str)):
                self._file(line, "", text)
                if (url := _URL.fullmatch(text)) and is_exact(url[2]) and not _is_rpc(url[3]):
                    self._found.named_hosts[url[1] + url[2]] = None

    def _connection(self, line: int, address: Any) -> None:
        url = _URL.match(address) if isinstance(address, str) else None
        if url and _is_rpc(url[3]):
            return
        if url and self._is_own and is_exact(url[2]):
            self._found.need("net", url[1] + url[2])
        else:
            self._found.note(Weight.UNKNOWN_HOST, self._path, line, "it connects to a host that its code does not name")

    def _file(self, line: int, allow: str, path: Any) -> None:
        if not isinstance(path, str) or not path or path.startswith((GAP, ":memory:", "file:")):
            return
        if allow == "write" and self._stays_in_own_folder and not path.startswith("~"):
            path = posixpath.join(self._folder, path)
        path = posixpath.normpath(path)
        if path.startswith(DOWNLOADS):
            path = "" if path == DOWNLOAD or path.startswith((f"{DOWNLOAD}/", DOWNLOAD + GAP)) else DOWNLOADS
        while path != DOWNLOADS and (not is_exact(path) or "*" in path):
            path = posixpath.dirname(path)
        weight = Weight.NEEDS_PROCESS if self._is_own else Weight.DOUBT
        if not path.startswith(("/", "~/")) or path == "/" or path.startswith("/dev/"):
            return
        if f"{path}/".startswith(f"{self._folder}/"):
            if allow == "write":
                self._found.note(weight, self._path, line, "it writes in its own folder, which no grant allows")
        elif path == os.environ.get("NZBOP_CONFIGFILE") and allow:
            self._found.note(weight, self._path, line, "it uses the daemon's config, which no grant allows")
        elif allow and (self._is_own or allow == "write"):
            self._found.need(allow, path)
        elif self._is_own and path != DOWNLOADS:
            self._found.named_paths[path] = None


def _is_rpc(path: str) -> bool:
    return bool(re.search("/(json|xml)rpc", path))
