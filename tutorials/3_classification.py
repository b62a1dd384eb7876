# %% [markdown]
# # Classification, and your own variational loop
#
# scikit-learn's 1,797 handwritten digits, each joined to its eight nearest. We label a hundred.

# %%
import gpytorch
import numpy as np
import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset

import gpgraph
from gpgraph.kernels import GraphMaternKernel
from gpgraph.likelihoods import RobustMaxLikelihood
from gpgraph.models import VariationalGraphGP

images, digits = load_digits(return_X_y=True)
graph = gpgraph.graphs.knn_graph(images, 8)
train, test = np.split(np.random.default_rng(0).permutation(len(digits)), [100])

# %% [markdown]
# ## The estimator

# %%
classifier = gpgraph.GraphGPClassifier(graph).fit(train, digits[train])
probabilities = classifier.predict_proba()
correct = probabilities[test].argmax(axis=1) == digits[test]
confidence = probabilities[test].max(axis=1)
print(f"accuracy {correct.mean():.3f}, calibration error {gpgraph.metrics.calibration_error(correct, confidence):.3f}")
print("Label next:", list(classifier.suggest(5)))

# %%
figure = gpgraph.plotting.plot_classes(graph, probabilities, classifier.classes_, train)
figure.savefig("digits.png")

# %% [markdown]
# If the probabilities are honest, the share of right answers equals the confidence, and the points follow the diagonal.

# %%
figure = gpgraph.plotting.plot_reliability(*gpgraph.metrics.reliability(correct, confidence))
figure.savefig("digits-reliability.png")

# %% [markdown]
# ## Your own loop
#
# `VariationalGraphGP` is a GPyTorch `ApproximateGP`. Its inducing variables here are the projections onto the 40
# smoothest eigenvectors. Natural gradients fit their distribution, and Adam fits the kernel.

# %%
torch.manual_seed(0)
kernel = GraphMaternKernel(graph, nu=3.0, laplacian="normalized", lengthscale=15.0).double()
model = VariationalGraphGP(kernel, 40, num_classes=10, covariance="natural")
likelihood = RobustMaxLikelihood(10)
elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(train))
optimizers = [
    gpytorch.optim.NGD(model.variational_parameters(), num_data=len(train), lr=0.02),
    torch.optim.Adam(model.hyperparameters(), lr=0.02),
]
batches = DataLoader(TensorDataset(graph.index(train), torch.tensor(digits[train])), batch_size=50, shuffle=True)
for _ in range(50):
    for x, y in batches:
        model.zero_grad()
        loss = -elbo(model(x), y)
        loss.backward()
        for optimizer in optimizers:
            optimizer.step()

model.eval()
with torch.no_grad():
    predicted = likelihood(model(graph.index(test))).probs.argmax(-1).numpy()
print(f"accuracy {np.mean(predicted == digits[test]):.3f}")
