"""With this folder on PYTHONPATH, `import cupy` gives real CuPy over an emulated driver."""

import importlib.machinery
import sys


class _Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name != "cupy" or not (spec := importlib.machinery.PathFinder.find_spec(name)):
            return None
        execute = spec.loader.exec_module

        def emulated(module):
            import emulation

            emulation.before_import()
            execute(module)
            emulation.after_import(module)

        spec.loader.exec_module = emulated
        return spec


sys.meta_path.insert(0, _Finder)
