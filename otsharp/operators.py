"""Import this to register otsharp's PyTorch operators, before loading an exported program."""

from ._adapters import register_operators as _register

_register()
