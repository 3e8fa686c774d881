"""The laws of ``tests/laws``, on larger problems and with any seed."""

import importlib
import pkgutil

import numpy as np

import otsharp

MOST_BINS = 40  # several sets of lanes, while the oracles still take moments


def draw_law(seed: int) -> tuple[str, object]:
    """The name of a law, and one of its cases."""
    import tests.laws

    for module in pkgutil.iter_modules(tests.laws.__path__, "tests.laws."):
        importlib.import_module(module.name)
    from tests.laws.running import LAWS

    rng = np.random.default_rng(seed)
    name = str(rng.choice(sorted(name for name, law in LAWS.items() if law.cases)))
    cases = LAWS[name].cases
    return name, cases[rng.integers(len(cases))]


def judge_law(name: str, case: object, seed: int) -> tuple[bool, list[str]]:
    """Whether it ran without a warning, and how it broke the law."""
    import pytest

    from tests.laws.running import LAWS

    try:
        LAWS[name].run(case, seed, most_bins=MOST_BINS, shrinks=False)
    except otsharp.ConvergenceWarning:
        return False, []
    except pytest.skip.Exception:  # a host that is not installed
        pass
    except (AssertionError, pytest.fail.Exception) as error:
        return True, [" ".join(str(error).split())[:200]]
    return True, []
