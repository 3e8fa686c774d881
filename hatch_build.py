"""Build the CPU kernels with the package. If that fails, Numba compiles them on first use."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        kernels = Path(self.root, "kernels")
        self._scratch = tempfile.TemporaryDirectory()
        in_place = version == "editable"
        folder = kernels / "otsharp_kernels" if in_place else Path(self._scratch.name)
        command = [sys.executable, "-m", "otsharp_kernels.builder", os.fspath(folder)]
        # In a process of its own, so that not even a crash of the compiler stops the install.
        if subprocess.run(command, cwd=kernels, check=False).returncode:
            self.app.display_warning("The kernels were not built. Numba will compile them.")
        elif not in_place:
            (module,) = folder.iterdir()
            build_data["force_include"][os.fspath(module)] = f"otsharp_kernels/{module.name}"
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["pure_python"] = False
            build_data["tag"] = f"cp311-abi3-{platform}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
