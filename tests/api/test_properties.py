"""What must hold for any problem."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ..helpers import close, masses, problem

ALL = ("a", "b", "cost")


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.integers(1, 9)), draw(st.integers(1, 9))
    a, b, cost = problem(rng, *shape, empty=draw(st.sampled_from([0, 0.4])))
    return a, b, cost, draw(st.sampled_from([0.05, 0.3, 10.0])), rng


def everything(xp, *arguments):
    value, gradients = xp.value_and_grad(*arguments, wrt=ALL, tol=1e-11)
    return value, *gradients


def all_close(actual, expected):
    for got, wanted in zip(actual, expected, strict=True):
        close(got, wanted, 1e-6)


@given(case=cases())
def test_permutation(xp, case):
    a, b, cost, reg, rng = case
    rows, columns = rng.permutation(len(a)), rng.permutation(len(b))
    value, da, db, dM = everything(xp, a, b, cost, reg)
    permuted = everything(xp, a[rows], b[columns], cost[rows][:, columns], reg)
    all_close(permuted, (value, da[rows], db[columns], dM[rows][:, columns]))


@given(case=cases())
def test_transposition(xp, case):
    a, b, cost, reg, _ = case
    value, da, db, dM = everything(xp, a, b, cost, reg)
    all_close(everything(xp, b, a, cost.T, reg), (value, db, da, dM.T))


@given(case=cases())
def test_shifting_rows_and_columns_of_the_cost(xp, case):
    a, b, cost, reg, rng = case
    p, q = rng.normal(size=len(a)) + 100, rng.normal(size=len(b))
    value, da, db, dM = everything(xp, a, b, cost, reg)
    shifted = everything(xp, a, b, cost + p[:, None] + q, reg)
    all_close(shifted, (value + a @ p + b @ q, da + p - p.mean(), db + q - q.mean(), dM))


@given(case=cases(), scale=st.sampled_from([1e-9, 0.3, 1e7]))
def test_scaling_the_cost_and_reg_together(xp, case, scale):
    a, b, cost, reg, _ = case
    value, da, db, dM = everything(xp, a, b, cost * scale, reg * scale)
    all_close((value / scale, da / scale, db / scale, dM), everything(xp, a, b, cost, reg))


@given(case=cases())
def test_adding_empty_bins(xp, case):
    a, b, cost, reg, rng = case
    wider = rng.random((len(a) + 2, len(b) + 3))
    wider[2:, 3:] = cost
    value, da, db, dM = everything(xp, np.r_[0, 0, a], np.r_[0, 0, 0, b], wider, reg)
    kept = value, da[2:] - da[2:].mean(), db[3:] - db[3:].mean(), dM[2:, 3:]
    all_close(kept, everything(xp, a, b, cost, reg))
    assert not dM[:2].any() and not dM[:, :3].any()


@given(case=cases(), shared=st.booleans())
def test_a_batch_equals_a_loop(xp, case, shared):
    a, b, cost, reg, rng = case
    A, B = masses(rng, 2, 1, len(a), empty=0.3), masses(rng, 3, len(b), empty=0.3)
    costs = cost if shared else rng.random((3, *cost.shape))
    each = np.broadcast_to(costs, (3, *cost.shape))
    loop = [everything(xp, A[i, 0], B[j], each[j], reg) for i in range(2) for j in range(3)]
    value, da, db, dM = (np.reshape(part, (2, 3, *part[0].shape)) for part in zip(*loop))
    summed = value, da.sum(1, keepdims=True), db.sum(0), dM.sum((0, 1) if shared else 0)
    all_close(everything(xp, A, B, costs, reg), summed)
