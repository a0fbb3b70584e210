"""The yearly stages: growth, prices, limits, and how their costs add up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dnopt.errors import InputError, listing, require, require_number
from dnopt.scenarios._checks import checked_array

RUNNING = ("energy", "unserved", "emissions")
TERMS = ("investment", "maintenance", *RUNNING)


@dataclass(frozen=True, kw_only=True, eq=False)
class Stages:
    """The defaults are those of Santos et al., *Optimal Sizing and Placement…*, section 6.1.

    `load_growth` is each stage's load above the nominal one. It, `price_per_tonne` and `budget`, the most
    that is spent on new units and lines, have an entry for each stage; the latter two may be one number. The
    limits on import and export hold at each source. `weights` maps terms of the cost to factors other than 1.
    """

    load_growth: Sequence[float] = (0.05, 0.10, 0.15)
    price_per_tonne: float | Sequence[float] = (25.0, 45.0, 60.0)
    budget: float | Sequence[float] | None = None
    interest_rate: float = 0.07
    import_tonnes_per_mwh: float = 0.4
    unserved_per_mwh: float = 3000.0
    max_import_mw: float | None = None
    max_export_mw: float | None = 0.0
    weights: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require(
            (checked_array("load_growth", self.load_growth, ("stage",)) > -1).all(),
            "load_growth must exceed -1.",
        )
        for name in ("price_per_tonne", "budget"):
            if getattr(self, name) is not None:
                values = checked_array(name, getattr(self, name))
                fits = values.shape in ((), (len(self),)) and (values >= 0).all()
                require(
                    fits, f"{name} must be a number, zero or more, or one for each of the {len(self)} stages."
                )
        for name in ("import_tonnes_per_mwh", "max_import_mw", "max_export_mw"):
            if getattr(self, name) is not None or not name.startswith("max"):
                require_number(name, getattr(self, name))
        for name in ("interest_rate", "unserved_per_mwh"):
            require_number(name, getattr(self, name), positive=True)
        require(self.interest_rate < 1, "interest_rate is a share: write 0.07 for 7%.")
        require(isinstance(self.weights, Mapping), 'weights must map terms to numbers: {"emissions": 2}.')
        if unknown := [repr(name) for name in self.weights if name not in TERMS]:
            raise InputError(f"the cost has no {listing('term', unknown)}; it has {', '.join(TERMS)}.")
        for name, weight in self.weights.items():
            require_number(f"the weight of {name}", weight)

    def __len__(self) -> int:
        return len(self.load_growth)


def discount_of(stages: Stages) -> np.ndarray:
    return (1 + stages.interest_rate) ** -np.arange(1.0, len(stages) + 1)


def years_of(stages: Stages) -> np.ndarray:
    """The present value of a yearly cost in each stage. The last goes on for ever (eqs. 3 to 6)."""
    return discount_of(stages) * np.r_[np.ones(len(stages) - 1), 1 + 1 / stages.interest_rate]
