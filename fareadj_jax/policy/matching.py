"""Matching the rivals' lowest open fare. This rule goes beyond Fiig et al. (2010), who have none like it."""

from typing import Any

from fareadj_jax.base.grouping import maxima, namespace
from fareadj_jax.policy.availability import covers


def undercuts(fare: Any, rival_fare: Any, ladder: Any, ladders: int) -> Any:
    """Which classes matching closes: those below the rivals' fare, but never a ladder's two dearest fares.

    The exception is for a rival that is full or nearly so. Its fare then says little about what passengers
    will pay, and following it to the top would turn most of them away. The rule never opens a class.

    The simulator applies it at the start of each frame, after the optimiser and on top of its controls,
    whatever the system's `adjustment`. The course that was measured and is advised has an adjustment of 0:
    a hybrid forecast protects seats at face fares, and matching alone closes the classes that passengers
    would buy down to. A ladder is one path's classes on sale in the frame, so with six fares, classes 3 to 6
    may close and class 2 never does. The rivals' fare is the lowest that any other carrier had open on any
    path of the market at the end of the last frame.

    The arrays are NumPy's or JAX's, in any order of classes, and `rival_fare` and `ladder` broadcast.

    Args:
        fare: each class's face fare, never its adjusted one. Give 0 for a class that is not on sale.
        rival_fare: the lowest that a rival has open in the class's market. It is 0 where there is no rival
            or none has been seen, which closes nothing, and infinite where the rivals have sold out.
        ladder: numbers the path, departure and cabin of each class, from 0.
        ladders: how many such numbers there are.
    """
    xp = namespace(fare, rival_fare, ladder)
    fare, ladder = xp.asarray(fare), xp.asarray(ladder)
    dearest = maxima(ladder, fare, ladders)[ladder]
    second = maxima(ladder, xp.where(fare < dearest, fare, 0), ladders)[ladder]
    return (fare > 0) & (fare < second) & ~covers(fare, rival_fare)
