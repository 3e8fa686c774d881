"""Predict the lower half of a digit from its upper half. Writes digits.png."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import otsharp
from otsharp.learn import SinkhornRegressor

images = load_digits().images
upper, lower = images[:, :4].reshape(-1, 32) / 16, images[:, 4:]

model = SinkhornRegressor(otsharp.Grid((4, 8), spacing=1.0), reg=0.3, gamma=0.5, alpha=1e-4)
model.fit(upper[100:], lower[100:])
print(f"mean sharp distance on 100 new digits: {-model.score(upper[:100], lower[:100]):.3f}")

guesses = model.predict(upper[:10]) * lower[100:].sum(axis=(1, 2)).mean()
completed = np.concatenate([images[:10, :4], guesses.clip(0, 16)], axis=1)
sheet = np.vstack([np.hstack(images[:10]), np.zeros((2, 80)), np.hstack(completed)])
plt.imsave("digits.png", np.kron(sheet, np.ones((8, 8))), cmap="gray_r")

# The guesses are nearer to the true halves than the mean of all halves is.
errors = [abs(x - lower[:10]).mean() for x in (guesses, lower[100:].mean(axis=0))]
assert errors[0] < errors[1]
