"""Learn which features matter to a match, from pairs that were observed (inverse transport)."""

import torch

import otsharp

torch.manual_seed(0)
x, y = torch.randn(2, 150, 4, dtype=torch.float64)
true = torch.tensor([2.0, 1.0, 0.3, 0.0], dtype=torch.float64)


def matching(weights):
    def cost(first, second):
        return (first[..., :, None, :] - second[..., None, :, :]).square() @ weights

    return otsharp.solve(None, None, otsharp.PointCloud(x, y, cost), reg=1.0)


observed = matching(true).sample(20_000, rng=0)
weights = torch.ones(4, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.LBFGS([weights], line_search_fn="strong_wolfe")


def surprise():
    optimiser.zero_grad()
    value = -matching(weights).log_plan[observed].mean()
    value.backward()
    return value


optimiser.step(surprise)
print("weights:", weights.detach().numpy().round(2))
assert abs(weights - true).max() < 0.1
