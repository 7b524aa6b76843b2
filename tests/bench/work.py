"""The same jobs as tests/guests/src/bin/work.rs."""

import os
import sys


def main() -> int:
    folder = os.environ["NZBPP_DIRECTORY"]
    job = os.environ["NZBPO_JOB"]
    if job == "Stat":
        print("[INFO]", sum(os.stat(f"{folder}/{name}").st_size for name in os.listdir(folder)), "bytes")
    elif job == "Rename":
        for name in os.listdir(folder):
            os.rename(f"{folder}/{name}", f"{folder}/{name}.moved")
    elif job == "Delete":
        for name in os.listdir(folder):
            os.remove(f"{folder}/{name}")
    elif job == "Copy":
        import shutil

        shutil.copy(f"{folder}/big", f"{folder}/copy")
    print("[INFO] Done with", os.environ["NZBPP_NZBNAME"])
    print("[NZB] NZBPR_Done=1")
    return 93


sys.exit(main())
