import pytest
import torch
from torch.autograd import gradcheck

from gpgraph import NumericalError
from gpgraph.linalg.dense import congruence, downdate, gram_and_logdet, matrix_function, weighted_outer
from tests.reference import close


def test_gram_and_its_gradient():
    root, right = (torch.randn(5, k, dtype=torch.float64, requires_grad=True) for k in (7, 2))
    noise = torch.rand(5, dtype=torch.float64, requires_grad=True)
    gram, logdet = gram_and_logdet(root @ root.T, right, noise)
    close(gram, right.T @ (root @ root.T + noise.diag()).inverse() @ right)
    close(logdet, (root @ root.T + noise.diag()).logdet())
    assert gradcheck(lambda root, *rest: gram_and_logdet(root @ root.T, *rest), (root, right, noise))


def test_symmetric_products_and_their_gradients():
    outer, root = (torch.randn(5, k, dtype=torch.float64, requires_grad=True) for k in (5, 7))
    close(congruence(outer, root @ root.T), (outer @ root) @ (outer @ root).T)
    close(downdate(outer, root.T), outer - root @ root.T)
    assert gradcheck(lambda outer, root: congruence(outer, root @ root.T), (outer, root))
    assert gradcheck(lambda outer, root: downdate(outer, root.T), (outer, root))


def test_no_silent_jitter():
    with pytest.raises(NumericalError):
        gram_and_logdet(torch.ones(3, 3), torch.ones(3, 1))


def test_weighted_outer_across_panels():
    rows, weights = torch.randn(150, 4).double(), torch.randn(4).double().requires_grad_()
    close(weighted_outer(rows, weights), rows @ weights.diag() @ rows.T)
    assert gradcheck(lambda weights: weighted_outer(rows, weights), weights, fast_mode=True)


def test_matrix_function_gradient_at_repeated_eigenvalues():
    root = torch.block_diag(torch.eye(3), torch.rand(2, 2) + torch.eye(2)).double().requires_grad_()
    close(matrix_function(root @ root.T, torch.exp), torch.matrix_exp(root @ root.T))
    assert gradcheck(lambda root: matrix_function(root @ root.T, torch.sqrt), root)
