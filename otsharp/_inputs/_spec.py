"""All that follows from a call's shapes, dtypes and options. No value is read, so it is cached."""

from dataclasses import dataclass, replace

from .._base.libraries import Loose, Rounding, rounding_of
from .._base.types import Pair
from .._costs import Arrays, Operand
from .._solver import Settings, stop_share_for
from ._arguments import Arguments
from ._layout import Layout, unlabelled_layout, with_labels
from ._method import MAX_ITER, Method

_SINGLE_EPS = 2.0**-23  # a narrower float excuses no more than float32 does
_SUM_EPS = 2.0**-50  # the rounding of masses that were exact, once they are divided by their sum
_MOST_SPECS = 256


@dataclass(frozen=True, slots=True, kw_only=True)
class Accuracy:
    """How well to solve. The work is in the widest float, so a narrow dtype matters only here."""

    tol: float  # that the marginal error must meet
    least_error: float  # no result is held to more digits than its dtype has
    rounding: Rounding  # of the results, as they reach the caller
    unmoved: float  # the share of the mass that may be only the inputs' rounding
    settings: Settings  # for the solver
    settings_with_adjoint: Settings  # if the sharp loss's gradient will be wanted


# For a problem that another algorithm poses, whose results are not rounded.
FULL_ACCURACY = Accuracy(
    tol=1e-8,
    least_error=0.0,
    rounding=Rounding(),
    unmoved=4 * _SUM_EPS,
    settings=Settings(tol=1e-8, max_iter=MAX_ITER),
    settings_with_adjoint=Settings(tol=1e-8, max_iter=MAX_ITER, adjoint=MAX_ITER),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Spec:
    layout: Layout
    method: Method
    accuracy: Accuracy
    mass_rounding: Pair[Rounding]  # of the histograms as they were given
    has_lists: bool  # whether an array came as a list or a table, and so may have labels


_specs: dict[tuple[object, ...], Spec] = {}


def _new_spec(arguments: Arguments, arrays: Arrays, rounding: Rounding) -> Spec:
    options = arguments.options
    result_rounding = arguments.result_rounding or rounding
    tol = options.method.tol(options.tol, result_rounding)
    least_error = min(rounding.eps, _SINGLE_EPS) / 2
    settings = Settings(max(tol, least_error), options.max_iter, stop_share=stop_share_for(tol))

    def as_given(key: Operand) -> Rounding:
        if arguments.rounding and key in arguments.rounding:
            return arguments.rounding[key]
        return rounding_of(arrays[key]) if key in arrays else Rounding()

    mass_rounding = arguments.masses.map(as_given)
    mass_eps = max(mass_rounding.rows.eps, mass_rounding.columns.eps, _SUM_EPS)
    return Spec(
        layout=unlabelled_layout(arguments),
        method=options.method,
        accuracy=Accuracy(
            tol=tol,
            least_error=least_error,
            rounding=result_rounding,
            unmoved=4 * min(mass_eps, _SINGLE_EPS),
            settings=settings,
            settings_with_adjoint=settings._replace(adjoint=options.max_iter),
        ),
        mass_rounding=mass_rounding,
        has_lists=any(type(array) is Loose for array in arguments.arrays.values()),
    )


def spec_of(arguments: Arguments, arrays: Arrays, rounding: Rounding) -> Spec:
    """``arrays`` are the arguments' own, made plain. ``rounding`` is that of the results' dtype."""
    options = arguments.options
    key: tuple[object, ...] = (
        arguments.kind,
        arguments.masses,
        options.method,
        options.tol,
        options.max_iter,
        rounding,
        arguments.result_rounding,
        arguments.rounding and tuple(arguments.rounding.items()),
        *[(name, type(x), x.shape, x.dtype) for name, x in arguments.arrays.items()],
    )
    try:
        spec = _specs[key]
    except KeyError:
        if len(_specs) >= _MOST_SPECS:
            _specs.clear()
        spec = _specs[key] = _new_spec(arguments, arrays, rounding)
    except TypeError:  # a kind that holds a function or an array has no hash, so as not to be kept
        spec = _new_spec(arguments, arrays, rounding)
    if spec.has_lists:
        return replace(spec, layout=with_labels(spec.layout, arguments.arrays))
    return spec
