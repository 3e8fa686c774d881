"""Align a flat shape with a bent copy in space, by distances alone. Writes align_shapes.png."""

import matplotlib.pyplot as plt
import numpy as np

import otsharp

# A spiral that widens, and other points of it on a curved sheet, with the axes exchanged.
rng = np.random.default_rng(0)
along = np.sort(rng.random((2, 300)))
turns = 3 * np.pi * np.sqrt(along)
x, flat = np.stack([turns * np.cos(turns), turns * np.sin(turns)], 2) + rng.normal(
    0, 0.2, (2, 300, 2)
)
y = np.column_stack([0.04 * flat[:, 0] ** 2, -flat[:, 1], flat[:, 0]])

found = otsharp.gromov(None, None, otsharp.PointCloud(x, x), otsharp.PointCloud(y, y))
carried = found.solution.apply(along[0], transpose=True) * len(y)
agreement = np.corrcoef(carried, along[1])[0, 1]
print(f"the places along the two spirals have the correlation {agreement:.3f}")

figure = plt.figure(figsize=(7, 3))
figure.add_subplot(121, title="x", aspect="equal", xticks=[], yticks=[]).scatter(*x.T, 8, along[0])
space = figure.add_subplot(122, projection="3d", title="y, in its partners' colours")
space.scatter(*y.T, s=8, c=carried)
space.set(xticks=[], yticks=[], zticks=[])
figure.savefig("align_shapes.png", dpi=80, bbox_inches="tight")
assert agreement > 0.9
