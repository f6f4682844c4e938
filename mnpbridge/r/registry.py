"""Where R's installer for Windows says that it put R. It does not add R to the PATH."""

import contextlib
import importlib
import re
from typing import Any

_KEY = r"Software\R-core\R"


def r_home() -> str | None:
    """The one that rpy2 takes: the user's before the machine's, and of those the newest."""
    try:
        winreg: Any = importlib.import_module("winreg")
    except ImportError:
        return None
    for hive in (winreg.HKEY_CURRENT_USER, winreg.HKEY_LOCAL_MACHINE):
        with contextlib.suppress(OSError), winreg.OpenKeyEx(hive, _KEY) as key:
            names = [winreg.EnumKey(key, i) for i in range(winreg.QueryInfoKey(key)[0])]
            if versions := [name for name in names if re.fullmatch(r"\d+(\.\d+)*", name)]:
                newest = max(versions, key=lambda name: [int(part) for part in name.split(".")])
                with winreg.OpenKeyEx(key, newest) as version:
                    home = winreg.QueryValueEx(version, "InstallPath")[0]
                return str(home or winreg.QueryValueEx(key, "InstallPath")[0])
    return None
