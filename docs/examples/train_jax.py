"""Train a small JAX network to predict histograms, under the sharp loss."""

import jax
import jax.numpy as jnp

import otsharp

keys = jax.random.split(jax.random.key(0), 4)
inputs = jax.random.uniform(keys[0], (32, 1))
targets = jax.nn.softmax(-((jnp.linspace(0, 1, 20) - inputs) ** 2) / 0.01)
weights = [
    jax.random.normal(key, shape) for key, shape in zip(keys[1:], [(1, 32), (32,), (32, 20)])
]


def loss(weights):
    logits = jnp.tanh(4 * (inputs - 0.5) @ weights[0] + weights[1]) @ weights[2] / 10
    return otsharp.sharp(jax.nn.softmax(logits), targets, otsharp.Grid(20), reg=0.01).mean()


@jax.jit
def step(weights):
    value, gradients = jax.value_and_grad(loss)(weights)
    return value, [weight - 50 * gradient for weight, gradient in zip(weights, gradients)]


losses = []
for _ in range(100):
    value, weights = step(weights)
    losses.append(value.item())

print(f"loss {losses[0]:.4f} -> {losses[-1]:.4f}")
assert losses[-1] < losses[0] / 5
