"""Prints the licences of all that a release archive bundles.

licences.py FOLDER_OF_THE_BUILT_NZBOX WORK_FOLDER EXAMPLE...
"""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from importlib.metadata import distributions
from pathlib import Path

Part = tuple[str, list[str]]

NOTICE = re.compile(r"(licen[cs]e|copying|copyright|notice|unlicense)(?!.*\.(rs|py|pyc|c|h|toml)$)", re.IGNORECASE)
NOT_BUNDLED = {"tests", "test", "benches", "examples", "docs", "doc"}
REQUIREMENTS = sorted(Path("guest-sdk/python").glob("*.txt"))
# The build machine's Python is older than the runtime's, and componentize-py names only its own licence.
NEWER_IN_RUNTIME = (
    ("HACL*", "INRIA, CMU, Microsoft Corporation and the HACL* contributors", "MIT"),
    ("mimalloc", "Microsoft Corporation and Daan Leijen", "MIT"),
    ("PyO3", "the PyO3 project and its contributors", "MIT OR Apache-2.0"),
    ("num-bigint", "the Rust project's developers", "MIT OR Apache-2.0"),
    ("wit-dylib", "the Bytecode Alliance", "Apache-2.0 WITH LLVM-exception"),
)


def output(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def read(file: Path) -> str:
    return file.read_text(encoding="utf-8", errors="replace").strip()


def notices_in(folder: Path) -> list[str]:
    files = (file for file in sorted(folder.rglob("*")) if NOTICE.match(file.name) and file.is_file())
    return [read(file) for file in files if NOT_BUNDLED.isdisjoint(file.relative_to(folder).parts)]


def standard_notice(authors: str, terms: str) -> str:
    """For a part that comes with no text of its own."""
    if "Apache-2.0" in terms:
        return f"By {authors}, under {terms}."
    if terms != "MIT":
        sys.exit(f"the work of {authors} is under {terms}, and comes with no text")
    return f"Copyright (c) {authors}\n\nPermission" + read(Path("LICENSE-MIT")).partition("Permission")[2]


def crates(triple: str, examples: list[str]) -> Iterator[Part]:
    linked: set[tuple[str, ...]] = set()
    for target, packages in ((triple, ["nzbox"]), ("wasm32-wasip2", examples)):
        chosen = (f"--package={package}" for package in packages)
        flags = ("--locked", "--edges=normal,no-proc-macro", "--prefix=none", f"--target={target}", *chosen)
        linked |= {tuple(line.split()[:2]) for line in output("cargo", "tree", "--quiet", *flags).splitlines()}
    for crate in json.loads(output("cargo", "metadata", "--quiet", "--locked", "--format-version=1"))["packages"]:
        if crate["source"] and (crate["name"], f"v{crate['version']}") in linked:
            terms = crate["license"] or "see its text"
            authors = ", ".join(crate["authors"]) or f"the authors of {crate['name']}"
            texts = notices_in(Path(crate["manifest_path"]).parent) or [standard_notice(authors, terms)]
            yield f"{crate['name']} {crate['version']} ({terms})", texts


def python_packages(work: Path) -> Iterator[Part]:
    """The tool that builds the Python runtime, which puts a part of itself there, and the packages in it."""
    folder, wanted = work / "python-packages", "".join(read(file) for file in REQUIREMENTS)
    marker = folder / "installed"
    if not marker.exists() or marker.read_text() != wanted:
        shutil.rmtree(folder, ignore_errors=True)
        flags = ("--quiet", "--disable-pip-version-check", "--no-deps", "--ignore-requires-python", "--no-compile")
        lists = (f"--requirement={file}" for file in REQUIREMENTS)
        output(sys.executable, "-m", "venv", str(folder / "venv"))
        output(str(folder / "venv/bin/pip"), "install", *flags, f"--target={folder / 'site'}", *lists)
        marker.write_text(wanted)
    for package in sorted(distributions(path=[str(folder / "site")]), key=lambda package: package.name):
        texts = [file.read_text().strip() for file in package.files or [] if NOTICE.match(file.name)]
        terms = package.metadata.get_all("License-Expression") or package.metadata.get_all("License")
        if not texts and not terms:
            sys.exit(f"{package.name} states no licence")
        yield f"{package.name} {package.version}, for the Python runtime", texts or [f"Under {terms}."]


def toolchains(built: Path) -> Iterator[Part]:
    rust = Path(output("rustc", "--print", "sysroot").strip()) / "share/doc/rust/COPYRIGHT-library.html"
    yield "Rust's standard library", [re.sub(r"\n\s*\n\s*", "\n\n", re.sub("<[^>]*>", "", read(rust)))]
    yield "The C library in bin/nzbox", [read(built / "libc.copyright")]
    yield "wasi-libc, in the examples and the Python runtime", [read(Path("/usr/share/doc/wasi-libc/copyright"))]
    # Debian's file also has the terms of the C code that CPython brings along, such as expat.
    python = [Path(sysconfig.get_path("stdlib"), "LICENSE.txt"), *Path("/usr/share/doc").glob("python3.*/copyright")]
    yield "CPython, in the Python runtime", [read(file) for file in sorted(python)]
    for name, authors, terms in NEWER_IN_RUNTIME:
        yield f"{name}, in the Python runtime", [standard_notice(authors, terms)]
    yield "zlib, in the Python runtime", [read(Path("/usr/share/doc/zlib1g/copyright"))]
    yield "SQLite, in the Python runtime", ["SQLite is in the public domain."]
    common = (Path("/usr/share/common-licenses", name) for name in ("Apache-2.0", "LGPL-2.1", "MPL-2.0"))
    yield "Licences that the texts above refer to", [read(file) for file in common]


def main(built: Path, work: Path, examples: list[str]) -> None:
    users_of: dict[str, list[str]] = {}
    for name, texts in (*crates(built.parent.name, examples), *python_packages(work), *toolchains(built)):
        for text in dict.fromkeys(texts):
            users_of.setdefault(text, []).append(name)
    print("This archive holds the work of others. Each text below follows the names of the parts that it covers.")
    for text, names in users_of.items():
        print("", "=" * 79, *names, "=" * 79, "", text, sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
