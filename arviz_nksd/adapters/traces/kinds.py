"""The kinds of draws, which decide how a trace's rows and its mixing are judged."""

from enum import Enum, auto

ALL_CHAINS = "all chains"
"""The label of the one row that stands for chains that are joined."""
MANY_CHAINS = 16
"""At least this many chains are judged together, if they are short. Few short chains could be cut
into enough blocks alone."""
ALWAYS_SHORT = 50
LONGEST_SHORT = 200
"""Chains are short if they have no more draws than there are chains. That limit is at least
`ALWAYS_SHORT` draws, and at most `LONGEST_SHORT`."""
AMPLE_DRAWS = 100
"""Chains with this many draws for each chain that there is must each earn a verdict, and meet the
usual limit on R-hat unless their ESS is high enough. That limit was set for four chains with 400
effective draws."""


def are_ample(chains: int, length: int) -> bool:
    """Tell whether chains are so few and long that none may lean on the others."""
    return chains == 1 or length >= AMPLE_DRAWS * chains


class DrawKind(Enum):
    """What the draws under test are."""

    LONG_CHAINS = auto()
    """Markov chains, each of which is judged alone as well as in the pool."""
    SHORT_CHAINS = auto()
    """Many short chains, laid end to end. Each is one bootstrap block, and R-hat is nested."""
    WEIGHTED_CHAINS = auto()
    """The draws that were kept from each chain by their weights."""
    WEIGHTED_POOL = auto()
    """The draws that were kept by their weights from chains that are too short to stay apart."""

    @classmethod
    def of_chains(cls, chains: int, length: int) -> "DrawKind":
        """Tell whether unweighted chains are long enough to be judged alone."""
        longest = min(max(chains, ALWAYS_SHORT), LONGEST_SHORT)
        return cls.SHORT_CHAINS if chains >= MANY_CHAINS and length <= longest else cls.LONG_CHAINS

    @property
    def is_joined(self) -> bool:
        """Whether all chains are read as one, so that only the pooled row has a verdict."""
        return self in (DrawKind.SHORT_CHAINS, DrawKind.WEIGHTED_POOL)

    @property
    def is_weighted(self) -> bool:
        """Whether the draws were chosen by importance weights."""
        return self in (DrawKind.WEIGHTED_CHAINS, DrawKind.WEIGHTED_POOL)

    @property
    def is_successive(self) -> bool:
        """Whether each draw follows from the last, as a stall or a burn-in presupposes."""
        return self is DrawKind.LONG_CHAINS
