"""Ignored columns that a user may expect to change the answer."""

import re

from fareadj_jax.io.parsing.headings import numbered, plain, spaced

# The words of a heading, and what follows from ignoring it.
_UNMODELLED = {
    r"no_?shows?|show_?(up|rate)s?": (
        "The share who do not come is read only from a column no_show of legs, or from a no_shows table"
    ),
    r"cancel\w*|cxl|canx": "Cancellation rates are read only from a cancellations table",
    r"refund\w*": "The share that is paid back is read only from a column refund of fares or products",
    r"denied\w*|overbook\w*|authori[sz]\w+": "Overbooking follows only from a column denied_cost of legs",
    r"rivals?|competitors?": "A rival's fare is read only from one column of a rival_fares table",
    r"upgrade\w*": "Upgrades are read only from a column upgrade_to of legs",
    r"(?<!load_)factors?|multipliers?|seasonality": "Factors are read only from a factors table",
    r"advance_?purchase|adv_?purch\w*|ap|apex": (
        "Advance purchase is read only from a column advance_purchase of fares or products"
    ),
    r"min(imum)?_?stay|restrictions?": "Fare rules are not modelled, so they act only through the demand",
    r"(group|party)_?size": "Groups are not modelled, so every booking takes one seat",
    r"(variable|marginal|unit)_?costs?|commissions?": "Costs are not modelled, so the whole fare is revenue",
    r"day_?offset|overnight": "The days between the legs of a path are read only from day_offset in paths",
    r"frequency|days_of_(the_)?(week|operation)|op(erating)?_days|effective|discontinue\w*|valid_\w+": (
        "Periods of operation are not modelled, so give a row for each departure date"
    ),
}


def consequence(heading: str) -> str | None:
    """What the results assume in place of this column, if it is one that would change them."""
    if numbered(heading):
        return "Numbered columns are not read, so give any further classes, frames or legs rows of their own"
    words = plain(spaced(heading))
    found = (text for pattern, text in _UNMODELLED.items() if re.search(rf"(^|_)({pattern})(_|$)", words))
    return next(found, None)
