"""A backend as its author would have written it from the manual of commit 9fc640b.

It has the seven primitives and nothing else, and knows the two kinds of cost described there.
"""

import numpy as np
from scipy.special import logsumexp

CALLED = set()


def entries(cost):
    if len(cost) == 2:
        values, offset = cost
        return values.astype(float) - offset[:, None, None]
    x, y, squared = cost
    assert squared in (True, False)
    square = ((x[:, :, :, None] - y[:, :, None, :]) ** 2).sum(axis=1)
    return square if squared else np.sqrt(square)


def exp(logits):
    return np.where(logits > -np.inf, np.exp(logits), 0)


def extent(values):
    highest = np.where(np.isfinite(values), values, -np.inf).max(axis=(1, 2))
    return values.min(axis=(1, 2)), highest, values.max(axis=(1, 2))


def reduce(cost, reg, g, x, w):
    logits = g[:, None, :] - entries(cost) / reg
    log_sums = logsumexp(logits, axis=2)
    plain = exp(logits - log_sums[:, :, None])
    pair = plain, np.where(plain > 0, plain * entries(cost), 0)
    rows = [None if x is None else x @ matrix.swapaxes(1, 2) for matrix in pair]
    return log_sums, *rows, *(None if w is None else w @ matrix for matrix in pair)


def absorb(cost, reg, g, accuracy, floor, limit):
    logits = g[:, None, :] - entries(cost) / reg
    if len(cost) == 3 and not cost[2]:
        return None  # which is allowed for points, and leads to `stream`
    return {"own form": exp(logits - logits.max(axis=2, keepdims=True))}, logits.max(axis=2)


def product(kernel, v, w, power):
    rows = None if v is None else np.einsum("bij,bj->bi", kernel["own form"], v)
    if w is None:
        return rows, None
    if power:
        w = w * rows if power > 0 else np.where(rows > 0, w / rows, 0)
    return rows, np.einsum("bij,bi->bj", kernel["own form"], w)


def stream(cost, reg, g, shift, v, w, power):
    kernel = exp(g[:, None, :] - entries(cost) / reg - shift[:, :, None])
    return product({"own form": kernel}, v, w, power)


def weigh(cost, reg, weighting, floor, dtype):
    (f, g, u, v, slope), matrix = weighting, entries(cost)
    logits = np.minimum(f[:, :, None] + g[:, None, :] - matrix / reg, 0)
    factor = u[:, :, None] + v[:, None, :] - slope[:, None, None] * matrix
    return np.where(logits > floor, np.exp(logits) * factor, 0).astype(dtype)


def pull(cost, reg, weighting):
    x, y, squared = cost
    weights = weigh(cost, reg, weighting, -700, float)
    if not squared:
        weights = np.where(entries(cost) > 0, weights / (2 * entries(cost)), 0)
    return 2 * (weights[:, None] * (x[:, :, :, None] - y[:, :, None, :])).sum(axis=3)


def counted(function):
    def call(*arguments):
        CALLED.add(function.__name__)
        return function(*arguments)

    return call


PRIMITIVES = {
    f.__name__: counted(f) for f in (extent, reduce, absorb, product, stream, weigh, pull)
}
