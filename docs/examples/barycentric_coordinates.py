"""Recover the weights of a mixture of three shapes, by differentiating through `barycenter`."""

import matplotlib.pyplot as plt
import numpy as np
import torch

import otsharp

rows, columns = np.mgrid[-1:1:24j, -1:1:24j]
disc = np.hypot(rows + 0.4, columns + 0.4) < 0.4
ring = abs(np.hypot(rows, columns) - 0.7) < 0.12
bar = (abs(rows - 0.6) < 0.15) & (abs(columns) < 0.8)
shapes = torch.tensor(np.array([x / x.sum() for x in (disc, ring, bar)]))
grid, true = otsharp.Grid((24, 24)), torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64)


def mixture(weights):
    return otsharp.barycenter(shapes, grid, 0.003, weights, "regularized").histogram


target, logits = mixture(true), torch.zeros(3, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.LBFGS([logits], max_iter=12, line_search_fn="strong_wolfe")


def loss():
    optimiser.zero_grad()
    value = (mixture(logits.softmax(0)) - target).square().sum() / target.square().sum()
    value.backward()
    return value


optimiser.step(loss)
found = logits.detach().softmax(0)
print("weights:", found.numpy().round(3))

images = [x.numpy() for x in (*shapes, target, mixture(found))]
titles = *(f"{x:.2f}" for x in found), "target", "recovered"
for axes, image, title in zip(plt.subplots(1, 5, figsize=(10, 2))[1], images, titles):
    axes.imshow(image, cmap="gray_r")
    axes.set(title=title, xticks=[], yticks=[])
plt.savefig("barycentric_coordinates.png", dpi=70, bbox_inches="tight")
assert abs(found - true).max() < 1e-3
