import http.client
import os
import socket
import ssl
import sys
import urllib.error
import urllib.request

plain, secure, silent, closed = os.environ["NZBPO_PORTS"].split()
# The versions of Python differ.
HEADERS = {"User-Agent": "test"}

for base in f"http://127.0.0.1:{plain}", f"https://localhost:{secure}":
    with urllib.request.urlopen(urllib.request.Request(f"{base}/moved", headers=HEADERS)) as reply:
        print(reply.status, reply.url, reply.read())
    print(urllib.request.urlopen(urllib.request.Request(f"{base}/size", b"x" * 3_000_000, HEADERS)).read())
    print(len(urllib.request.urlopen(urllib.request.Request(f"{base}/large", headers=HEADERS)).read()))

connection = http.client.HTTPSConnection("localhost", secure, context=ssl.create_default_context())
connection.request("PUT", "/missing", iter([b"in ", b"chunks"]))
print(connection.getresponse().status)

try:
    urllib.request.urlopen(f"http://127.0.0.1:{closed}/")
except urllib.error.URLError as error:
    print(type(error.reason).__name__)

with socket.create_connection(("127.0.0.1", int(silent))) as waiting:
    for timeout in 0.05, 0:
        waiting.settimeout(timeout)
        try:
            waiting.recv(1)
        except (socket.timeout, BlockingIOError) as error:
            print(isinstance(error, socket.timeout))
sys.exit(93)
