"""A multinomial logit model, fitted to records of what was offered and what was chosen."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fareadj_jax.base.arrays import Floats, Ints, Numbers, compiled
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.forecasting.minimise import minimise
from fareadj_jax.runtime.devices import double_precision

COLLINEAR = 1e-11  # an eigenvalue of the attributes' correlations within cases
SEPARATED = 1e-6  # the information left in some direction, relative to that at equal shares
TOLERANCE = 1e-4  # the squared distance from the maximum, in standard errors


@dataclass(frozen=True)
class LogitFit:
    """What `fit_logit` returns. A utility is the sum of the attributes times their coefficients.

    Attributes:
        coefficients: by attribute, as are `standard_errors`.
        covariance: of the coefficients, in the same order.
        converged: false when the search stopped short of the maximum.

    Examples:
        >>> fit = fa.fit_logit({"flexible": [1, 0]}, chosen=[30, 10], case=["Mon", "Mon"])
        >>> print(f"{fit.standard_errors['flexible']:.3f}", fit.converged)
        0.365 True
    """

    coefficients: dict[str, float]
    standard_errors: dict[str, float]
    covariance: Floats
    log_likelihood: float
    converged: bool

    def weights(self, attributes: Mapping[str, Numbers], *, buying: float | None = None) -> Floats:
        """The weights of some alternatives, for `adjust_logit_fares`, `logit_sales` or the `logit` table.

        Args:
            attributes: a value for each alternative, under each fitted name.
            buying: the share of passengers who buy when all these alternatives are open. Records of buyers
                alone cannot show it. Leave it out only if the records had an alternative for not buying,
                with every attribute 0.
        """
        if missing := [name for name in self.coefficients if name not in attributes]:
            raise InputError(
                InputProblem(f"attributes lacks {', '.join(missing)}", "Give every fitted attribute")
            )
        utility = _matrix({name: attributes[name] for name in self.coefficients}) @ [
            *self.coefficients.values()
        ]
        if buying is None:
            if utility.max() > 700:
                raise InputError(
                    InputProblem("a weight overflows", "Check the attributes' units, or pass buying")
                )
            return np.asarray(np.exp(utility))
        if not 0 < buying < 1:
            raise InputError(InputProblem(f"buying is {buying}", "Pass a share between 0 and 1"))
        relative = np.exp(utility - utility.max())
        return np.asarray(relative / relative.sum() * buying / (1 - buying))


def fit_logit(attributes: Mapping[str, Numbers], chosen: Numbers, case: Numbers) -> LogitFit:
    """Maximum likelihood, in float64 on the host. Each record is one alternative on offer in one case.

    Args:
        attributes: a column of numbers for each name, such as a fare, or 0 and 1 for a carrier.
        chosen: how many of the case's passengers chose the alternative: 0 or 1, a count, or a weight.
            The standard errors take these as numbers of independent choices.
        case: a label that the alternatives offered together share. The records may be in any order.

    Raises:
        InputError: also when the records cannot determine a coefficient, naming the attributes.

    Examples:
        Three times as many choose the flexible fare, so its coefficient is log 3.

        >>> fit = fa.fit_logit({"flexible": [1, 0]}, chosen=[30, 10], case=["Mon", "Mon"])
        >>> print(f"{fit.coefficients['flexible']:.2f}")
        1.10
    """
    values, counts, labels = _matrix(attributes), _matrix({"chosen": chosen})[:, 0], np.asarray(case)
    if not labels.shape == counts.shape == values.shape[:1]:
        fault = (
            f"attributes has {len(values)} records, chosen {len(counts)} and case the shape {labels.shape}"
        )
        raise InputError(InputProblem(fault, "Give each one entry for every alternative of every case"))
    if counts.min() < 0 or not counts.any():
        fault = f"chosen[{counts.argmin()}] is negative" if counts.any() else "nothing was chosen"
        raise InputError(InputProblem(fault, "Pass how many passengers chose each alternative"))
    group = _numbered(labels)
    names, passengers = np.array(list(attributes), str), counts.sum()
    centred, whitening = _whitened(values, counts, group, names)
    with double_precision():
        solved = _maximise(centred @ whitening, counts / passengers, group, cases=int(group.max()) + 1)
    point, loss, gradient, curvature = (np.asarray(part) for part in solved)
    strengths, directions = np.linalg.eigh(curvature)
    if strengths[0] < SEPARATED:
        culprits = _involved(
            names, whitening @ directions[:, strengths < SEPARATED] * centred.std(0)[:, None]
        )
        fault = f"the choices are predicted perfectly by {culprits}, so the likelihood has no maximum"
        raise InputError(
            InputProblem(fault, "Drop the attribute, or alternatives that are never or always chosen")
        )
    remaining = np.linalg.solve(curvature, gradient)
    covariance = whitening @ np.linalg.inv(curvature) @ whitening.T / passengers
    return LogitFit(
        dict(zip(attributes, (whitening @ (point - remaining)).tolist(), strict=True)),
        dict(zip(attributes, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        covariance,
        float(-loss * passengers),
        bool(gradient @ remaining * passengers < TOLERANCE),
    )


def _matrix(columns: Mapping[str, Numbers]) -> Floats:
    if not isinstance(columns, Mapping) or not columns:
        remedy = "Pass a dict of columns by name, such as a data frame's to_dict()"
        raise InputError(InputProblem("attributes is not a mapping with at least one column", remedy))
    arrays: list[Floats] = []
    for name, column in columns.items():
        try:
            array = np.asarray(column).astype(float)
        except (TypeError, ValueError) as error:
            remedy = "Pass numbers, and a column of 0 and 1 for each category but one"
            raise InputError(InputProblem(f"{name} is not numeric", remedy)) from error
        if array.ndim != 1 or not len(array) or (arrays and len(array) != len(arrays[0])):
            raise InputError(
                InputProblem(f"{name} has shape {array.shape}", "Pass flat columns of one length")
            )
        if len(bad := np.flatnonzero(~np.isfinite(array))):
            raise InputError(InputProblem(f"{name}[{bad[0]}] is {array[bad[0]]}", "Pass finite numbers"))
        arrays.append(array)
    return np.stack(arrays, axis=1)


def _numbered(labels: np.ndarray) -> Ints:
    problem = InputProblem(
        "case has missing or mixed labels", "Give every record a number, or every record a text"
    )
    if (labels != labels).any():
        raise InputError(problem)
    try:
        return np.unique(labels, return_inverse=True)[1]
    except TypeError as error:
        raise InputError(problem) from error


def _whitened(values: Floats, counts: Floats, group: Ints, names: np.ndarray) -> tuple[Floats, Floats]:
    """Attributes less their case's mean, and the map to unit curvature at equal shares."""
    sizes = np.bincount(group)
    # Differences from one record of the case are exactly 0 for an attribute that is constant in it.
    values = values - values[np.unique(group, return_index=True)[1]][group]
    centred = values - np.stack([np.bincount(group, column) / sizes for column in values.T], axis=1)[group]
    spread = centred.T @ (centred * (np.bincount(group, counts) / sizes / counts.sum())[group, None])
    scale = np.sqrt(np.diag(spread))
    if not scale.all():
        fault = f"the alternatives of a case never differ in {', '.join(names[scale == 0])}"
        raise InputError(InputProblem(fault, "Drop it, or multiply it by an attribute in which they do"))
    strengths, directions = np.linalg.eigh(spread / np.outer(scale, scale))
    if strengths[0] < COLLINEAR:
        fault = f"the attributes {_involved(names, directions[:, strengths < COLLINEAR])} are collinear"
        raise InputError(InputProblem(fault, "Drop one of them, such as the constant of one alternative"))
    return centred, directions / np.sqrt(strengths) / scale[:, None]


def _involved(names: np.ndarray, directions: Floats) -> str:
    size = np.abs(directions).max(1)
    return ", ".join(names[size > 0.01 * size.max()])


@compiled("cases")
def _maximise(values: Floats, share: Floats, group: Ints, *, cases: int) -> tuple[Array, Array, Array, Array]:
    """The best point, and the mean loss, gradient and Hessian there."""

    def loss(coefficients: Array) -> Array:
        utility = jnp.asarray(values) @ coefficients
        utility -= jax.lax.stop_gradient(jax.ops.segment_max(utility, group, cases))[group]
        inclusive = jnp.log(jax.ops.segment_sum(jnp.exp(utility), group, cases))
        return (inclusive[group] - utility) @ share

    point = minimise(loss, jnp.zeros(values.shape[1]), 1e-9, 200)
    return point, *jax.value_and_grad(loss)(point), jax.hessian(loss)(point)
