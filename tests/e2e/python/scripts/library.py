import configparser
import csv
import decimal
import getpass
import glob
import grp
import gzip
import hashlib
import hmac
import importlib.util
import io
import json
import logging
import logging.handlers
import mimetypes
import os
import pathlib
import platform
import pwd
import shelve
import sqlite3
import sys
import sysconfig
import tarfile
import unicodedata
import uuid
import xml.dom.minidom
from email.mime.text import MIMEText
from xml.etree import ElementTree

os.chdir(os.environ["NZBPP_DIRECTORY"])
print([(name, "é".encode(name, "replace")) for name in ("cp1252", "cp437", "utf-16", "shift_jis", "mac_roman")])
print("bücher.example".encode("idna"), unicodedata.normalize("NFKD", "é").encode(), "\N{SNOWMAN}")
print(hashlib.md5(b"a").hexdigest(), hmac.new(b"k", b"a", "sha256").hexdigest(), decimal.Decimal(1) / 3)
print(json.loads('{"a": [1.5, null]}'), list(csv.reader(["a,'b'"])), gzip.decompress(gzip.compress(b"gzip")))
print(ElementTree.fromstring("<a b='c'/>").attrib, xml.dom.minidom.parseString("<a/>").documentElement.toxml())
print(mimetypes.guess_type("a.png"), MIMEText("é", "plain", "utf-8").get_payload())
print(bool(platform.platform()), bool(uuid.uuid1()), bool(sysconfig.get_paths()), pathlib.Path.home().is_absolute())
print(bool(getpass.getuser()), pwd.getpwuid(os.stat(".").st_uid).pw_uid == os.getuid(), bool(grp.getgrgid(os.getgid())))

settings = configparser.ConfigParser()
settings.read_string("[a]\nb = 1")
print(settings.getint("a", "b"))

with sqlite3.connect("seen.db") as database:
    database.execute("create table seen (name)")
    database.execute("insert into seen values ('Film')")
database.close()
print(sqlite3.connect("seen.db").execute("select * from seen").fetchall())
os.mkdir("shelf")
with shelve.open("shelf/kept") as shelf:
    shelf["a"] = [1]
with shelve.open("shelf/kept") as shelf:
    print(shelf["a"])
for path in ["seen.db", *glob.glob("shelf/*")]:
    os.remove(path)

logging.basicConfig(handlers=[logging.handlers.RotatingFileHandler("log.txt", maxBytes=30, backupCount=1)])
for number in range(3):
    logging.warning("line %d", number)

packed = io.BytesIO()
with tarfile.open(fileobj=packed, mode="w:gz") as archive:
    archive.add("log.txt")
with tarfile.open(fileobj=io.BytesIO(packed.getvalue())) as archive:
    archive.extractall("unpacked", **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))

pathlib.Path("Müller 日本.txt").write_text("ü", encoding="utf-8")
print(sorted(map(str, pathlib.Path().rglob("*.txt"))), sorted(folder for folder, _, _ in os.walk(".")))
with open(os.devnull, "w") as nowhere:
    print("unseen", file=nowhere)
with open("/dev/stdout", "w") as output:
    print(importlib.util.find_spec("pwd").name, file=output)
print("x" * 300_000, file=open("large.txt", "w"))
sys.exit(93)
