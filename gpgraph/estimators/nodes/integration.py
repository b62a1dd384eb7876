"""`inference="integrated"`: from a regression at the hyperparameters' mode to an average over their posterior."""

import copy
from dataclasses import replace

import torch

from gpgraph.errors import counted
from gpgraph.estimators.nodes.regression_fit import RegressionFit, Setting
from gpgraph.inference.evidence import SiteModel
from gpgraph.inference.integrated import MOST_COMPOSITE, integrate
from gpgraph.inference.objective import Objective, short_names
from gpgraph.inference.progress import progress_bar
from gpgraph.models import ExactGraphGP

# More hyperparameters than this would take over 33 design points, and as many factorisations at every prediction.
_MOST_INTEGRATED = 31


def integrated(fit: RegressionFit, progress: bool | None) -> RegressionFit:
    """The fit, averaged over a design of hyperparameters around its own."""
    fit = replace(fit, kernel=copy.deepcopy(fit.kernel), likelihood=copy.deepcopy(fit.likelihood))
    model: ExactGraphGP | SiteModel = fit.model
    if fit.observations is not None:
        model = fit.observations.site_model(fit.model, fit.likelihood, fit.modelled_y, fit.measurements)
    notes = _hold_vectors(model)
    with progress_bar("Integrating", progress) as tick:
        design = integrate(model, tick)

    objective = Objective(model)
    settings = []
    for point in design:
        objective.assign(point.z)
        kernel, likelihood = copy.deepcopy((fit.kernel, fit.likelihood))
        if fit.observations is None:
            settings.append(Setting(point.weight, kernel, likelihood, fit.targets, fit.known_noise))
        else:  # pseudo-readings depend on the hyperparameters
            settings.append(Setting(point.weight, kernel, likelihood, point.targets.numpy(), point.noise.numpy()))

    centre = settings[0]
    fit = replace(
        fit,
        kernel=centre.kernel,
        likelihood=centre.likelihood,
        targets=centre.targets,
        known_noise=centre.known_noise,
        settings=tuple(settings),
    )
    kind = "central composite" if len(design[0].z) <= MOST_COMPOSITE else "two-level"
    note = f"the hyperparameters are integrated over a {kind} design of {counted(len(design), 'point')}"
    return fit.with_notes(note, *notes)


def _hold_vectors(model: torch.nn.Module) -> list[str]:
    """Where there are very many hyperparameters, fix those that come as vectors at their mode, and say so."""
    free = [slot.raw for slot in short_names(model).values() if slot.raw.requires_grad]
    vectors = [raw for raw in free if raw.numel() > 1]
    total = sum(raw.numel() for raw in free)
    if not vectors or total <= _MOST_INTEGRATED:
        return []
    for raw in vectors:
        raw.requires_grad_(False)
    held = sum(raw.numel() for raw in vectors)
    return [f"of the {total} hyperparameters, the {held} that come as vectors stay at their mode"]
