import email.utils
import logging
import pickle
import sqlite3
import sys
import time
from datetime import date, datetime, timezone

WINTER, SUMMER = 1705320000, 1721044800

for moment in WINTER, SUMMER:
    local = time.localtime(moment)
    print(time.strftime("%Y-%m-%d %H:%M:%S %z %Z", local))
    print(tuple(local), local.tm_gmtoff, time.ctime(moment), time.mktime(local), time.strftime("%%z %s", local))
    naive = datetime.fromtimestamp(moment + 0.5)
    print(repr(naive), naive.timestamp(), naive.astimezone(), naive.astimezone().tzname(), date.fromtimestamp(moment))
    print(time.mktime(time.strptime(f"{naive:%d %b %Y %H:%M}", "%d %b %Y %H:%M")))
    print([time.mktime((*local[:8], is_summer)) for is_summer in (0, -1)])
    print(email.utils.formatdate(moment, localtime=True), pickle.dumps(naive, 2))

    print(time.strftime("%k|%l|%P|%^b|%#a|%#p|%-d|%_m|%0e|%-k|%6Y|%8B|%^Z|%Ey|%Od|%q|100% %Y|%%k|%", local))
    print(f"{naive.replace(hour=3):%Y %l:%M %P %-H}")

    database = sqlite3.connect(":memory:")
    database.execute(f"create table t (n, at default (datetime({moment}, 'unixepoch', 'localtime')))")
    database.execute("create index by_day on t (date(at))")
    database.execute("insert into t (n) values (1)")
    rest = "strftime('%s', at, 'UTC'), time(at, '+1 hour', 'utc'), date(n, 'x', 'localtime'), date(null, 'utc')"
    print(database.execute(f"select at, {rest}, julianday(at), length(date()) from t").fetchall())
    print(database.execute("select date('now', 'localtime') >= ?", [f"{date.today()}"]).fetchall())

    record = logging.makeLogRecord({"created": moment, "msecs": 0})
    print(logging.Formatter("%(asctime)s").format(record))

# In central Europe this hour comes twice.
print([datetime(2024, 10, 27, 2, 30, fold=fold).timestamp() for fold in (0, 1)])
print(time.timezone, time.altzone, time.daylight, time.tzname, datetime.strptime("2024-02-29", "%Y-%m-%d"))
print(abs(datetime.now().timestamp() - datetime.now(timezone.utc).timestamp()) < 600, time.process_time() >= 0)
sys.exit(93)
