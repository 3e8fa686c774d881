"""Train a small PyTorch network to predict histograms, under the sharp loss."""

import torch

import otsharp

torch.manual_seed(0)
inputs = torch.rand(32, 1)
targets = (-((torch.linspace(0, 1, 20) - inputs) ** 2) / 0.01).softmax(-1)
network = torch.nn.Sequential(torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, 20))
optimiser = torch.optim.Adam(network.parameters(), lr=0.03)

losses = []
for _ in range(100):
    loss = otsharp.sharp(network(inputs).softmax(-1), targets, otsharp.Grid(20), reg=0.01).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

print(f"loss {losses[0]:.4f} -> {losses[-1]:.4f}")
assert losses[-1] < losses[0] / 5
