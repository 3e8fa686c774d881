"""See what a call keeps alive while the garbage collector is off."""

import contextlib
import gc
import weakref

import array_api_compat as compat
import numpy as np

from .problems import metric_function


@contextlib.contextmanager
def collector_off():
    """Gives a function that lists the arrays which only a cycle has kept alive since."""

    def arrays_in_cycles():
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect(0)  # all that was made since is in the youngest generation
        gc.set_debug(0)
        garbage, gc.garbage[:] = gc.garbage[:], []
        holders = []
        for owner in garbage:
            parts = gc.get_referents(owner)
            parts += [y for x in parts if not gc.is_tracked(x) for y in gc.get_referents(x)]
            if any(type(x) is np.ndarray or (compat.is_array_api_obj(x) and x.ndim) for x in parts):
                holders.append(owner)
        return holders and [getattr(x, "__qualname__", type(x).__qualname__) for x in garbage]

    gc.collect(0)
    gc.disable()
    try:
        yield arrays_in_cycles
    finally:
        gc.enable()


def assert_nothing_is_kept(problem, use):
    """``use`` gets a copy of the problem, with a metric function of its own."""
    use(problem)  # since what is imported or compiled on first use has cycles of its own
    with collector_off() as arrays_in_cycles:
        own = problem.converted(np.copy).replace(metric=lambda x, y: metric_function(x, y))
        inputs = {name: x for name, x in own.arrays.items() if isinstance(x, np.ndarray)}
        references = {name: weakref.ref(x) for name, x in (inputs | {"metric": own.metric}).items()}
        use(own)
        del own, inputs
        alive = [name for name, reference in references.items() if reference() is not None]
        assert not (cycle := arrays_in_cycles()), f"A cycle holds an array: {cycle}"
        assert not alive, f"Still alive: {alive}"
