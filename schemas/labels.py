"""What a role's codes stand for."""

from dataclasses import dataclass

import numpy as np

from effectflow.schemas.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class History:
    """What all the rows of each unit say of its treatment, those that the study leaves out too.

    `starts` has the place of its first treated period, and `untreated` that of its last untreated
    one before. Either is infinite if there is none. A unit has `lapsed` if it had an earlier
    treatment, which ended in rows that `where` excludes.
    """

    starts: Floats
    untreated: Floats
    lapsed: Bools

    def take(self, codes: Ints) -> "History":
        return History(self.starts[codes], self.untreated[codes], self.lapsed[codes])


@dataclass(frozen=True)
class Labels:
    """The value behind each code, as the source writes it.

    Times are coded in their order, and also have `places`: numbers as they are or, if they are
    `dated`, days since 1970. A start that means never is at infinity. One that is neither a number
    nor a date is at NaN, and may still name a period. The units or clusters that a treatment is
    followed in have their `history`.
    """

    words: np.ndarray
    places: Floats | None = None
    dated: bool = False
    history: History | None = None

    def word(self, code: float) -> str:
        """One code's value, for a message."""
        value = self.words[int(code)]
        return str(value).removesuffix(".0") if self.words.dtype.kind == "f" else str(value)

    def take(self, codes: Ints) -> "Labels":
        """The labels of some codes, numbered anew in that order."""
        places = None if self.places is None else self.places[codes]
        history = None if self.history is None else self.history.take(codes)
        return Labels(self.words[codes], places, self.dated, history)
