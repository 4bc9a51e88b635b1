"""How a large array is split, so that no matrix of the structured fit spans all its states.

A reading may have on the members of one group, and any of a few hubs. One hub, the anchor, ties the groups' phases
together. Others let neighbours in different groups be on at once, which is the only way to see their coupling.

With M members in a group and K codes, its matrices span about M·K states, and N elements make ⌈(N - 1) / M⌉ groups.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from labcal.core.numeric import Ints
from labcal.model.log import Log

__all__ = ["Group", "groups_of", "homes", "most_hubs"]

_GROUP_STATES, _LEAST_MEMBERS, _MOST_MEMBERS = 512, 7, 15
"""More on at once gives a better signal, but a group's cost grows with the cube of its states."""
_REFERENCES = 2
"""Beside the anchor."""
_HUB_STATES = 600
"""The hubs' states all share one dense matrix."""


class Group(NamedTuple):
    members: Ints
    rows: Ints


def homes(elements: int, codes: int) -> Ints:
    """The group in which a plan should read each element."""
    members = min(_MOST_MEMBERS, max(_LEAST_MEMBERS, _GROUP_STATES // codes))
    count = -(-(elements - 1) // members)
    return np.arange(elements) * count // elements


def most_hubs(codes: int) -> int:
    return max(1, _HUB_STATES // codes)


def groups_of(log: Log, anchor: int) -> tuple[Ints, list[Group]]:
    """The hubs, anchor first, and the groups. The first group has no members: its readings have only hubs on.

    An element that was read with one from an earlier home is a hub. If that would make too many, the hubs are the
    busiest elements, as the references of the paper's plan are. Any log can be split so, if only into one group.
    """
    home, others = homes(log.elements, log.codes)[log.element], log.element != anchor
    earliest = np.full(len(log), log.elements)
    np.minimum.at(earliest, log.row[others], home[others])
    visitors = np.unique(log.element[others & (home > earliest[log.row])])
    if len(visitors) >= most_hubs(log.codes):
        busiest = np.argsort(-np.bincount(log.element[others]), kind="stable")
        visitors = busiest[: min(_REFERENCES, most_hubs(log.codes) - 1)]
    hubs = np.append(anchor, visitors)

    own = ~np.isin(log.element, hubs)
    lit = sparse.csr_array((np.ones(own.sum()), (log.row[own], log.element[own])), shape=(len(log), log.elements))
    label = connected_components(lit.T @ lit, directed=False)[1]
    label[hubs], of_row = -1, np.full(len(log), -1)
    of_row[log.row[own]] = label[log.element[own]]
    groups = [Group(np.flatnonzero(label == each), np.flatnonzero(of_row == each)) for each in np.unique(label)]
    return hubs, [Group(hubs[:0], groups[0].rows), *groups[1:]]
