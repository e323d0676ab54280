"""The released names of members that have been renamed. All such aliases are here."""

from inspect import get_annotations
from operator import attrgetter

METHODS = {"adapter": "narrowing", "adapted_posterior": "belief"}
# Stored weights have these modules under their old names, so the new names point to those.
MODULES = {"shrinkage_head": "trust", "variance_head": "doubt"}


def keep_released_names(policy: type) -> None:
    """Let a class be called, and be extended, by either name of a member that it defines."""
    for names in METHODS.items():
        for defined, other in (names, names[::-1]):
            if defined in vars(policy) and other not in vars(policy):
                setattr(policy, other, vars(policy)[defined])
    for name in MODULES.keys() & get_annotations(policy).keys():
        setattr(policy, name, property(attrgetter(MODULES[name])))
