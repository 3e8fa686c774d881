"""Give one photograph the colours of another, and write colour_transfer.png."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree
from sklearn.datasets import load_sample_image

import otsharp

source, target = (load_sample_image(name) / 255 for name in ("china.jpg", "flower.jpg"))
rng = np.random.default_rng(0)
x, y = (rng.choice(image.reshape(-1, 3), 2000) for image in (source, target))

solution = otsharp.solve(None, None, otsharp.PointCloud(x, y), reg=0.005)
print(f"sharp distance {solution.sharp:.4f}, converged: {solution.converged}")

# Each sampled colour goes to the mean of where the plan sends it; each pixel follows its nearest.
shifts = solution.apply(y) * len(x) - x
recoloured = (source + shifts[KDTree(x).query(source)[1]]).clip(0, 1)

figure, axes = plt.subplots(1, 3, figsize=(9, 2.3), layout="constrained")
for axis, image, title in zip(axes, (source, target, recoloured), ("source", "palette", "result")):
    axis.imshow(image)
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("colour_transfer.png", dpi=90)
print("Wrote colour_transfer.png")
# The result's mean colour is now the palette's.
assert np.allclose(recoloured.mean(axis=(0, 1)), target.mean(axis=(0, 1)), atol=0.03)
