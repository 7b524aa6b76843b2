"""Threads whose results do not depend on their order."""

import queue
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from multiprocessing.pool import ThreadPool

with ThreadPoolExecutor(2) as pool:
    print(list(pool.map(len, ["a", "bb"])))
    print([type(done.exception()).__name__ for done in as_completed([pool.submit(int, "x")])])
with ThreadPool(2) as pool:
    print(pool.map(abs, [-1, -2]), pool.apply_async(max, (1, 2)).get())

work, results, lock, own = queue.Queue(), [], threading.Lock(), threading.local()
own.name = "main"


def worker():
    own.name = threading.current_thread().name
    while (item := work.get()) is not None:
        with lock:
            results.append((item * 2, own.name.startswith("worker")))


workers = [threading.Thread(target=worker, name=f"worker {number}") for number in range(3)]
for thread in workers:
    thread.start()
for item in (1, 2, 3, None, None, None):
    work.put(item)
for thread in workers:
    thread.join()
print(sorted(results), own.name, [thread.is_alive() for thread in workers], threading.active_count() >= 1)

for guard in (threading.Lock(), threading.RLock(), threading.Semaphore(1)):
    count = [0]

    def add():
        with guard:
            seen = count[0]
            time.sleep(0.002)
            count[0] = seen + 1

    for _ in range(4):
        threading.Thread(target=add).start()
    while threading.active_count() > 3:
        pass
    for thread in threading.enumerate():
        if type(thread) is threading.Thread and thread.name.endswith("(add)"):
            thread.join()
    print(count)

watchdog, is_ready = threading.Timer(600, sys.exit), threading.Event()
watchdog.start()
threading.Timer(0.01, is_ready.set).start()
time.sleep(0.001)
print(is_ready.wait())
watchdog.cancel()

threading.excepthook = lambda failure: print("failed with", failure.exc_type.__name__)
failing = threading.Thread(target=int, args=("x",))
failing.start()
failing.join()


def outlive_main():
    while threading.main_thread().is_alive():
        time.sleep(0.001)
    threading.main_thread().join()


def never_give_up():
    while True:
        try:
            try:
                work.get()
            except BaseException:
                pass
        except BaseException:
            continue


threading.Thread(target=outlive_main).start()
threading.Thread(target=never_give_up, daemon=True).start()
threading.Thread(target=time.sleep, args=(600,), daemon=True).start()
threading.Thread(target=lambda: (time.sleep(0.05), print("Python waits for this"))).start()
sys.exit(93)
