"""With its results dropped, a call holds no input, function or array, even with no collector."""

from .kept import assert_nothing_is_kept
from .routes import on_route
from .running import law


@law("nothing kept")
def test_a_call_keeps_nothing(case, draw):
    route = draw.route()

    def use(problem):
        with on_route(route, problem) as posed:
            result = case.operation.call(posed)
            for field in case.fields:
                field.of(result, posed)

    assert_nothing_is_kept(draw.problem(empty=True), use)
