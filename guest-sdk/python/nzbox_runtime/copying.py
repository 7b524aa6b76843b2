"""Lets the host copy and move files for `shutil`. That is faster, and a move then needs no copy for undo."""

import os
import shutil
from typing import Any

from componentize_py_types import Err
from wit_world.imports import files as host
from wit_world.imports import parity

from .files import absolute, as_os_error
from .patch import assign
from .paths import taking_the_working_folder_along

_slow_copy, _slow_move = shutil.copy, shutil.move


def copy(src: Any, dst: Any, *, follow_symlinks: bool = True) -> Any:
    if follow_symlinks or not os.path.islink(src):
        target = os.path.join(dst, os.path.basename(src)) if os.path.isdir(dst) else dst
        try:
            host.copy(absolute(src), absolute(target))
            return target
        except Err as error:
            # Nothing was changed. The library meets the same obstacle, and raises what scripts expect.
            error.__traceback__ = None
    return _slow_copy(src, dst, follow_symlinks=follow_symlinks)


def copy2(src: Any, dst: Any, *, follow_symlinks: bool = True) -> Any:
    target = copy(src, dst, follow_symlinks=follow_symlinks)
    shutil.copystat(src, target, follow_symlinks=follow_symlinks)
    return target


@taking_the_working_folder_along
def _move_by_host(src: Any, dst: Any) -> None:
    host.move(absolute(src), absolute(dst))


def move(src: Any, dst: Any, copy_function: Any = copy2) -> Any:
    name = os.path.basename(os.fsdecode(src).rstrip("/"))
    target = os.path.join(os.fsdecode(dst), name) if os.path.isdir(dst) else dst
    if copy_function is copy2 and not os.path.lexists(target):
        try:
            _move_by_host(src, target)
            return target
        except Err as error:
            error.__traceback__ = None
            # If the copy is there, the source could not be removed, and a second try would nest it.
            if os.path.lexists(target):
                raise as_os_error(error, src) from None
    return _slow_move(src, dst, copy_function)


def _copyxattr(src: Any, dst: Any, *, follow_symlinks: bool = True) -> None:
    """`shutil.copystat` calls this. Natively it passes over attributes that cannot be set, too."""
    if follow_symlinks:
        parity.copy_attributes(absolute(src), absolute(dst))


def install() -> None:
    defaults = shutil.copytree.__defaults__ or ()
    shutil.copytree.__defaults__ = tuple(copy2 if value is shutil.copy2 else value for value in defaults)
    assign(shutil, copy=copy, copy2=copy2, move=move, _copyxattr=_copyxattr)
