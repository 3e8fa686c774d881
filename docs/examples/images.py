"""Morph one image into another, and see which pixels matter. Writes images.png."""

import matplotlib.pyplot as plt
import numpy as np

import otsharp

rows, columns = np.mgrid[:40, :40]
ring = abs(np.hypot(rows - 14, columns - 14) - 9) < 1.5
cross = (np.minimum(abs(rows - 27), abs(columns - 27)) < 2) & (
    np.hypot(rows - 27, columns - 27) < 10
)
pair, grid = np.array([ring / ring.sum(), cross / cross.sum()]), otsharp.Grid((40, 40), spacing=1.0)

value, gradient = otsharp.value_and_grad(*pair, grid, reg=1.0)
print(f"The mass moves {value**0.5:.1f} pixels, in the root mean square.")
steps = otsharp.barycenter(pair, grid, reg=1.0, weights=[[2, 1], [1, 1], [1, 2]], tol=1e-5)

pictures = pair[0], *steps.histogram, pair[1], gradient
figure, axes = plt.subplots(1, 6, figsize=(10, 2), layout="constrained")
for axis, picture, title in zip(axes, pictures, ("a", "1/3", "1/2", "2/3", "b", "gradient in a")):
    axis.imshow(picture, "coolwarm" if picture is gradient else "gray_r")
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("images.png", dpi=90)

# Halfway, the centre of mass is halfway between the two images'.
centres = [(rows * picture).sum() for picture in (pair[0], steps.histogram[1], pair[1])]
assert abs(centres[1] - (centres[0] + centres[2]) / 2) < 0.1
