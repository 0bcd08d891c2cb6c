"""New values for the fitted genes, from the prior or from one draw of the posterior."""

import numpy as np
from jaxtyping import Float

from omiczoo.csimm import patterns
from omiczoo.csimm.layout import Layout
from omiczoo.csimm.storage import modules_of, parameters_of, pooled
from omiczoo.inference.csimm.pattern_kernel import LOCAL_SLOTS
from omiczoo.models.csimm import simulate
from omiczoo.models.csimm.density import Parameters
from omiczoo.results.labelled import Groups, draw_count


def replicate(
    generator: np.random.Generator, groups: Groups, *, prior: bool = False, reseat: bool = False
) -> Float[np.ndarray, "genes samples"]:
    """With `reseat`, each gene draws its cluster anew, as a further gene would."""
    observed, index = (
        groups["observed_data"]["expression"].values,
        generator.integers(draw_count(groups)),
    )
    genes, layout = len(observed), Layout.from_dataset(groups["constant_data"])
    if patterns.is_pattern_fit(groups):
        fitted, means = patterns.stored_patterns(groups), pooled(groups, "module_mean")[index]
        labels, grades = modules_of(groups)[index], pooled(groups, "grade")[index]
        if prior:
            drawn, means = simulate.draw_modules(generator, fitted, len(means), LOCAL_SLOTS)
            labels, grades = np.asarray(drawn.labels), np.asarray(drawn.grades)
        elif reseat:
            labels, grades = (
                generator.choice(labels, genes),
                generator.integers(len(fitted.correlations), size=genes),
            )
        values = patterns.restore(
            generator, simulate.draw_patterns(generator, fitted, labels, grades, means), groups
        )
    else:
        if prior:
            hyper = simulate.draw_hyperparameters(generator, layout.design)
            parameters = simulate.draw_parameters(generator, layout.design, genes, hyper)
        else:
            parameters = parameters_of(groups, index)
            parameters = _reseated(generator, parameters) if reseat else parameters
        values = layout.restore(simulate.draw_values(generator, layout.design, parameters))
    return np.where(np.isnan(observed), np.nan, values)


def _reseated(generator: np.random.Generator, parameters: Parameters) -> Parameters:
    """Follow a random gene, or else a random global cluster in each context."""
    top, local = np.asarray(parameters.global_labels), np.asarray(parameters.local_labels)
    concentration = parameters.nested * float(parameters.hyper.global_concentration)
    new = generator.random(len(top)) * (len(top) + concentration) < concentration
    mixed = generator.choice(np.unique(top), (len(local), len(top)))
    labels = np.take_along_axis(local, np.where(new, mixed, generator.choice(top, len(top))), 1)
    return Parameters._make([np.arange(len(top)), labels, *parameters[2:]])
