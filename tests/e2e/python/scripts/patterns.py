import os
import pickle
import re
import warnings

word = os.environ["NZBPO_WORD"]
for pattern, flags in [("^" + word, 0), ("^" + word, re.I), (r"(?P<name>\w+) (é|e)(?P=name)?", re.I), (r"\w+", re.A)]:
    compiled = re.compile(pattern, flags)
    print(compiled, compiled.flags, compiled.groups, dict(compiled.groupindex))
    print([compiled.findall(text) for text in ("one É", "TWO e", "two éa")], pickle.loads(pickle.dumps(compiled)))
print(re.findall(rb"\w+", "é a".encode()), re.findall(r"\w+", "é a"), re.match(r"(?P<a>.)(.)", "xy").lastgroup)
print(re.Scanner([(r"\d+", lambda _, text: int(text)), (r"\s", None)]).scan("1 22"))

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    re.compile("[[a]")
print([(warning.category, warning.filename) for warning in caught])
try:
    re.compile("(")
except re.error as error:
    print(error)
exit(93)
