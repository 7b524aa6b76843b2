import os
import sys

import requests

print(requests.__file__)
with requests.Session() as session:
    # The encodings on offer depend on the version of Python.
    session.headers["Accept-Encoding"] = "gzip"
    for base in os.environ["NZBPO_URLS"].split():
        print(session.get(f"{base}/moved", params={"q": "ü"}, timeout=60).text)
        print(session.post(f"{base}/size", json={"a": 1}, auth=("ann", "pass")).json())
        print(session.get(f"{base}/missing").status_code)
sys.exit(93)
