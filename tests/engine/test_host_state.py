"""A call leaves the program around it as it was, and survives a broken Numba."""

import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st

import otsharp
from otsharp._ops import Solver
from otsharp_kernels.cpu import blas, threads

from ..helpers import masses, run_python

GRID, STACK = otsharp.Grid((12, 12)), masses(np.random.default_rng(0), 6, 144)
BLAS = threadpoolctl.ThreadpoolController().select(user_api="blas")


def limits():
    return [library.num_threads for library in BLAS.lib_controllers]


def state():
    found = [limits(), threads.count(), np.geterr(), dict(os.environ), list(warnings.filters)]
    found += [signal.getsignal(signal.SIGINT), np.random.get_state()[1].tobytes()]  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        found += [
            torch.is_grad_enabled(),
            torch.get_num_threads(),
            torch.is_autocast_enabled("cpu"),
        ]
    return found


def call(_=None, stack=STACK):
    return otsharp.pairwise(stack, stack, GRID, 0.01)


def overlapping():
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(call, range(6)))


def under_dask():
    call(stack=pytest.importorskip("dask.array").from_array(STACK, (2, -1))).compute()


def refused():
    with pytest.raises(ValueError, match="negative"):
        call(stack=-STACK)


def interrupted():
    """Ctrl-C, deep inside the solver."""

    def interrupt(frame, event, argument):
        if event == "call" and "_solver" in frame.f_code.co_filename:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sys.setprofile(interrupt)
        call()
    sys.setprofile(None)


def under_autograd():
    if torch := sys.modules.get("torch"):
        with torch.autocast("cpu"):
            call(stack=torch.tensor(STACK, requires_grad=True)).sum().backward()


def averaging():
    otsharp.barycenter(STACK[:2], GRID, 0.01, tol=1e-2)


def users_limit_works():
    with threadpoolctl.threadpool_limits(1):
        call()
        return set(limits()) <= {1} and threads.count() == 1


WAYS = [call, overlapping, under_dask, refused, interrupted, under_autograd, averaging]


@pytest.fixture(scope="module")
def imported():
    """What other libraries do on their first import is not ours."""
    for way in WAYS:
        way()


@given(st.lists(st.sampled_from(WAYS), min_size=1, max_size=4))
def test_any_run_of_calls_leaves_the_process_as_it_was(imported, ways):
    before = state()
    for way in ways:
        way()
        assert state() == before
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(users_limit_works).result()
    assert users_limit_works() and state() == before


def test_the_first_calls_of_a_process_may_overlap():
    code = """
    from tests.engine.test_host_state import *
    before = limits()
    under_dask(), overlapping()
    print(limits() == before, users_limit_works(), limits() == before)
    """
    assert run_python(code).split() == ["True"] * 3


def test_a_limit_that_is_set_during_a_call_is_kept():
    value = [8]

    def swap(new):
        old, value[0] = value[0], new
        return old

    hold = blas._Hold([blas._Limit(lambda: value[0], swap, False)])
    for users, wanted in (None, 8), (3, 3):
        hold.enter("first"), hold.enter("second"), hold.leave("first")
        assert value == [1] and hold.allowed() == [8]
        value[0] = users or 1
        hold.leave("second")
        assert value == [wanted]


def test_even_a_small_call_on_tensors_holds_blas(monkeypatch):
    torch, seen, solve = pytest.importorskip("torch"), [], Solver.solve

    def watched(*arguments):
        seen.append([limit.get() for limit in blas._LIMITS])
        return solve(*arguments)

    monkeypatch.setattr(Solver, "solve", watched)
    with threadpoolctl.threadpool_limits(2, "blas"):
        otsharp.sharp(None, None, torch.eye(5), 0.1, backend="numba")
    assert seen == [[1] * len(blas._LIMITS)]


def test_a_limit_for_each_thread_is_given_back_by_that_thread(monkeypatch):
    own, both = threading.local(), threading.Barrier(2)

    def swap(new):
        old, own.limit = own.limit, new
        return old

    def run(limit):
        own.limit = limit
        with blas.serial():
            both.wait()
            inside = own.limit
        return inside, own.limit

    monkeypatch.setattr(blas, "_LIMITS", [blas._Limit(lambda: own.limit, swap, True)])
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, [4, 6])) == [(1, 4), (1, 6)]
