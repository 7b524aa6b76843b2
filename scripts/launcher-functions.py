"""Finds the functions that a launcher runs, so that the linker can put them side by side.

    launcher-functions.py record PROGRAM GUEST PYTHON_RUNTIME   runs it, and prints their names. For x86-64 Linux
    launcher-functions.py symbols PROGRAM < NAMES               prints the symbols of those names, for any processor

A program that is spread out takes a page fault for nearly each function, and the kernel maps 16 pages for each.
"""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

TRACE_ME, CONTINUE, GET_REGISTERS, SET_REGISTERS, SET_OPTIONS = 0, 7, 12, 13, 0x4200
FOLLOW_THREADS, ALL_CHILDREN = 8, 0x4000_0000
INSTRUCTION_POINTER, REGISTERS = 16, 27
BREAKPOINT = b"\xcc"
SCRIPT = "import os\nopen(os.environ['NZBPP_DIRECTORY'] + '/made', 'w').write('x')\nexit(93)\n"

ptrace = ctypes.CDLL(None).ptrace
ptrace.argtypes = [ctypes.c_long, ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p]


def functions(program: str, *flags: str) -> list[tuple[int, str]]:
    listing = subprocess.check_output(["nm", "--no-sort", "--defined-only", *flags, program], text=True)
    symbols = (line.split(" ", 2) for line in listing.splitlines())
    return [(int(address, 16), name) for address, kind, name in symbols if kind in "tTW"]


def ask_to_be_traced() -> None:
    if ptrace(TRACE_ME, 0, None, None) != 0:
        os._exit(1)


def reached(command: list[str], variables: dict[str, str], starts: set[int]) -> Iterator[int]:
    """Sets a breakpoint on each function, and takes it away when it is met."""
    child = subprocess.Popen(command, env=variables, stdout=subprocess.DEVNULL, preexec_fn=ask_to_be_traced)
    if not os.WIFSTOPPED(os.waitpid(child.pid, 0)[1]):
        raise OSError("this system does not let a program be traced")
    ptrace(SET_OPTIONS, child.pid, None, FOLLOW_THREADS)
    maps = Path(f"/proc/{child.pid}/maps").read_text().splitlines()
    base = next(int(line.partition("-")[0], 16) for line in maps if line.endswith(command[0]))
    with open(f"/proc/{child.pid}/mem", "r+b", buffering=0) as memory:
        original = {start: os.pread(memory.fileno(), 1, base + start) for start in starts}
        for start in starts:
            os.pwrite(memory.fileno(), BREAKPOINT, base + start)
        thread, status, registers = child.pid, 0, (ctypes.c_ulong * REGISTERS)()
        while thread != child.pid or not status or os.WIFSTOPPED(status):
            cause = status >> 8
            if cause == signal.SIGTRAP:
                ptrace(GET_REGISTERS, thread, None, registers)
                registers[INSTRUCTION_POINTER] -= 1
                ptrace(SET_REGISTERS, thread, None, registers)
                start = registers[INSTRUCTION_POINTER] - base
                os.pwrite(memory.fileno(), original[start], base + start)
                yield start
            ptrace(CONTINUE, thread, None, 0 if cause & 0xFF in (signal.SIGTRAP, signal.SIGSTOP) else cause)
            thread, status = os.waitpid(-1, ALL_CHILDREN)


def record(program: str, guest: str, python_runtime: str) -> None:
    names = dict(functions(program, "--demangle"))
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder).resolve()
        for name in ("nzbox", "scripts", "dst/Film"):
            (root / name).mkdir(parents=True)
        (root / "nzbox/nzbox-python.wasm").symlink_to(Path(python_runtime).resolve())
        (root / "scripts/script.py").write_text(SCRIPT)
        variables = {"NZBOP_MAINDIR": root, "NZBOP_SCRIPTDIR": root / "scripts", "NZBOP_DESTDIR": root / "dst"}
        variables |= {"NZBPP_DIRECTORY": root / "dst/Film", "NZBPP_TOTALSTATUS": Path("SUCCESS")}
        environment = {name: str(value) for name, value in variables.items()}
        found: list[int] = []
        # The second time, the guest finds something to delete.
        for extension, junk in [(guest, 0), (guest, 3), (f"{root}/scripts/script.py", 0)]:
            command = [os.path.realpath(program), os.path.realpath(extension)]
            # The first run compiles.
            subprocess.run(command, env=environment, stdout=subprocess.DEVNULL)
            for number in range(junk):
                (root / f"dst/Film/{number}.url").touch()
            found += reached(command, environment, set(names))
    print(*dict.fromkeys(names[start] for start in found), sep="\n")


def symbols(program: str) -> None:
    by_name = defaultdict(list)
    for (_, name), (_, symbol) in zip(functions(program, "--demangle"), functions(program), strict=True):
        by_name[name].append(symbol)
    print(*(symbol for name in sys.stdin.read().splitlines() for symbol in by_name[name]), sep="\n")


if __name__ == "__main__":
    record(*sys.argv[2:5]) if sys.argv[1] == "record" else symbols(sys.argv[2])
