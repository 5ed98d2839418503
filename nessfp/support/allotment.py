"""The memory and the cores that a container or a batch system allots to this process.

A limit on any control group above the process binds it too. Slurm sets its own on the job, some levels
above the task. A file that is missing or cannot be read means no limit.
"""

import math
import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_ROOT = Path("/")


def allotted_bytes() -> float:
    """The tightest limit on memory, or infinity."""
    setting = os.environ.get
    per_core = _number(setting("SLURM_MEM_PER_CPU")) * _number(setting("SLURM_CPUS_ON_NODE"))
    return min(_group_bytes(_ROOT), 2**20 * min(_number(setting("SLURM_MEM_PER_NODE")), per_core))


def allotted_cores() -> float:
    """The tightest limit on processor time, in cores, or infinity."""
    return min(_group_cores(_ROOT), _number(os.environ.get("SLURM_CPUS_PER_TASK")))


def _group_bytes(root: Path) -> float:
    limits = [math.inf]
    for group in _groups(root, "memory"):
        names = ("memory.max", "memory.high", "memory.limit_in_bytes")
        limits += [_number(_text(group / name)) for name in names]
        # Version 1 also tells of the groups above that a container cannot see.
        inherited = re.findall(r"^hierarchical_memory_limit (\d+)", _text(group / "memory.stat"), re.M)
        limits += map(_number, inherited)
    return min(limits)


@cache
def _group_cores(root: Path) -> float:
    shares = [math.inf]
    for group in _groups(root, "cpu"):
        version_1 = [_text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        for quota, period in (_text(group / "cpu.max").partition(" ")[::2], version_1):
            if math.isfinite(_number(period)):
                shares.append(_number(quota) / _number(period))
    return min(shares)


@cache
def _groups(root: Path, controller: str) -> list[Path]:
    """The folders of this process's control group, of either version, and of all groups above it."""
    memberships = {}
    for names, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(root / "proc/self/cgroup"), re.M):
        if controller in names.split(",") or not names:
            memberships["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    folders = []
    mount = r"^\S+ \S+ \S+ (\S+) /(\S*) .* - (cgroup2?) \S* (\S+)$"
    for shown, place, kind, options in re.findall(mount, _text(root / "proc/self/mountinfo"), re.M):
        if kind in memberships and (kind == "cgroup2" or controller in options.split(",")):
            top, own = root / _unescaped(place), memberships[kind]
            # A container's mount shows a part of the tree, and its top is then the container's group.
            is_within = own.is_relative_to(_unescaped(shown)) and ".." not in own.parts
            below = own.relative_to(_unescaped(shown)) if is_within else PurePosixPath()
            folders += [top / level for level in (below, *below.parents)]
    return folders


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _text(path: Path) -> str:
    with suppress(OSError, ValueError):
        return os.fsdecode(path.read_bytes())
    return ""


def _number(text: str | None) -> float:
    """A positive whole number. All else, such as `max`, -1 and 0, stands for no limit."""
    digits = (text or "").strip()
    return (float(digits) if digits.isdecimal() else 0) or math.inf
