"""The legs and paths that a user asks a report to show."""

from collections.abc import Sequence
from difflib import get_close_matches

from fareadj_jax.base.errors import InputError, InputProblem

MOST_ASKED = 24


def checked_names(kind: str, asked: str | Sequence[str], known: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys([asked] if isinstance(asked, str) else asked))
    if len(names) > MOST_ASKED:
        raise InputError(
            InputProblem(f"{len(names)} {kind}s are asked for", f"A report shows up to {MOST_ASKED}")
        )
    problems = []
    for name in (name for name in names if name not in known):
        close = get_close_matches(str(name), known, 1)
        remedy = (
            f"Did you mean {close[0]}? Give it as the input has it"
            if close
            else "Give it as the input has it"
        )
        problems.append(InputProblem(f"there is no {kind} named {name} to show in the report", remedy))
    if problems:
        raise InputError(*problems)
    return names
