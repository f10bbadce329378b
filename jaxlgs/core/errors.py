"""Errors as data: a cause, and remedies that the library and the command line each word."""

from typing import NamedTuple


class Remedy(NamedTuple):
    """A way out that needs other words on the command line, which may not offer it at all."""

    as_argument: str
    as_flag: str | None = None


FLOAT64 = Remedy("enable float64 with jax.config.update('jax_enable_x64', True)", "pass --float64")
REDUCE = Remedy("pass reduce=True when building the lattice", "pass --reduce")


class Refusal(ValueError):
    """No right answer can be given. A remedy that is a plain string reads the same everywhere."""

    def __init__(self, cause: str, *remedies: str | Remedy) -> None:
        super().__init__(cause, *remedies)
        self.cause = cause
        self.remedies = tuple(
            each if isinstance(each, Remedy) else Remedy(each, each) for each in remedies
        )

    def worded(self, *, as_flags: bool) -> str:
        words = (each.as_flag if as_flags else each.as_argument for each in self.remedies)
        return "; ".join(filter(None, (self.cause, ", or ".join(filter(None, words)))))

    def __str__(self) -> str:
        return self.worded(as_flags=False)

    def within(self, place: str) -> "Refusal":
        """The same error, said of a file or a line."""
        return type(self)(f"{place}: {self.cause}", *self.remedies)


class BudgetError(Refusal):
    """The request is sound, but costs too much. Catch it to fall back to another method.

    `cause` states the cost, and each of `remedies` has the wordings `as_argument` and `as_flag`.

    >>> target = lgs.LatticeGaussian(lgs.named_lattice("E8"), sigma=0.4)
    >>> try:
    ...     lgs.sample(jax.random.key(0), target, 1000, max_trials=1000)
    ... except lgs.BudgetError as error:
    ...     print(error.remedies[0].as_argument)
    raise max_trials
    """

    cause: str
    remedies: tuple[Remedy, ...]
