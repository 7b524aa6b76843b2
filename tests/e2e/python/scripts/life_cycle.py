import atexit
import os
import pickle
import sys
import zipfile
from dataclasses import dataclass

import __main__


@dataclass
class Note:
    text: str


class Finalized:
    def __del__(self):
        print("finalized")


print(__name__, __file__, __package__, __spec__, sys.argv, sys.path[0], os.getcwd())
print(__main__.Note is Note, pickle.loads(pickle.dumps(Note("pickled"))))
print(sys.stdout.encoding, sys.stdout.isatty(), sys.stdin.read() == "")
print("[WARNING] on stderr", file=sys.stderr)
print("[DETAIL]", os.getenv("NZBPO_WORD"), os.environb[b"NZBPO_WORD"])
print("[NZB] NZBPR_Word=" + os.environ["NZBPO_WORD"])
os.environ["OWN"] = "set"
print(os.environ.copy()["OWN"], os.path.expandvars("$OWN"), os.environ.pop("OWN"), "OWN" in os.environ)

os.chdir(os.environ["NZBPP_DIRECTORY"])
unclosed = open("unclosed.txt", "w")
unclosed.write("never flushed")
archive = zipfile.ZipFile("unclosed.zip", "w")
archive.writestr(zipfile.ZipInfo("inside.txt"), "listed only when the archive is closed")
kept = Finalized()
atexit.register(print, "first handler")
atexit.register(print, "second handler")
sys.exit(93)
