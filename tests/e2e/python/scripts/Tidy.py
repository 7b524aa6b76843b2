#!/usr/bin/env python3
### NZBGET POST-PROCESSING SCRIPT
# Removes junk, and asks the daemon about itself.
### NZBGET POST-PROCESSING SCRIPT
import os
import sys
from urllib.parse import quote
from xmlrpc.client import ServerProxy

host, port, user, password = (os.environ[f"NZBOP_CONTROL{key}"] for key in ("IP", "PORT", "USERNAME", "PASSWORD"))
daemon = ServerProxy(f"http://{quote(user)}:{quote(password)}@{host}:{port}/xmlrpc")
os.remove(os.path.join(os.environ["NZBPP_DIRECTORY"], "junk.txt"))
print(f"[NZB] NZBPR_Groups={len(daemon.listgroups(0))}")
print(f"[NZB] NZBPR_SeesPassword={password.startswith('real')}")
sys.exit(93)
