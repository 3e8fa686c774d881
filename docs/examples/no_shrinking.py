"""Flow one cloud onto another under two losses, at a large reg. Writes no_shrinking.png."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons

import otsharp

y, _ = make_moons(400, noise=0.05, random_state=0)
figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
for axis, loss in zip(axes, ("regularized", "divergence")):
    x = np.random.default_rng(0).normal(0.5, 0.3, y.shape)
    for _ in range(60):
        _, pull = otsharp.value_and_grad(None, None, otsharp.PointCloud(x, y), 0.2, loss, "x")
        x = x - 0.5 * len(x) * pull
    axis.scatter(*y.T, s=5, color="lightgrey")
    axis.scatter(*x.T, s=5)
    axis.set(title=loss, aspect="equal", xticks=[], yticks=[])
    print(f"{loss}: {x.var(axis=0).sum() / y.var(axis=0).sum():.1%} of the target's variance")

figure.savefig("no_shrinking.png", dpi=90)
assert abs(x.var(axis=0).sum() / y.var(axis=0).sum() - 1) < 0.01
