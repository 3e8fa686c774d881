"""Match two clouds although one has outliers. Writes outliers.png."""

import matplotlib.pyplot as plt
import numpy as np

import otsharp

rng = np.random.default_rng(0)
angles = np.linspace(0, np.pi, 60)
x = np.column_stack([np.cos(angles), np.sin(angles)])
y = np.vstack([0.8 * x[:50] + rng.normal(0, 0.02, (50, 2)), rng.normal([1.6, 1.4], 0.1, (10, 2))])

figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
for axis, rho in zip(axes, (None, 0.05)):
    plan = otsharp.plan(None, None, otsharp.PointCloud(x, y), reg=0.002, unbalanced=rho)
    for i, j in np.argwhere(plan > 0.02 * plan.max()):
        axis.plot(*np.transpose([x[i], y[j]]), color="grey", alpha=plan[i, j] / plan.max(), lw=1)
    axis.scatter(*x.T, s=8, zorder=3)
    axis.scatter(*y.T, s=8, zorder=3)
    axis.set(title=f"unbalanced={rho}", aspect="equal", xticks=[], yticks=[])
    print(f"unbalanced={rho}: the outliers get {plan[:, 50:].sum() / plan.sum():.1%} of the mass")

figure.savefig("outliers.png", dpi=90)
assert plan[:, 50:].sum() < 1e-3 * plan.sum()
