"""A stage is a pure function with its arguments. A graph of stages says what to compute."""

from collections.abc import Callable, Container, Iterator, Sequence
from graphlib import TopologicalSorter
from typing import Any, Generic, Literal, ParamSpec, Protocol, TypeVar, cast

P = ParamSpec("P")
T = TypeVar("T", covariant=True)
Step = Literal[
    "ingest",
    "validate",
    "split",
    "nuisance",
    "supplied",
    "final",
    "inference",
    "summary",
    "subgroups",
    "diagnostics",
    "figures",
    "simulate",
]


class Unkeyed:
    """An argument whose behaviour no cache key can capture, such as a user's own code.

    A stage that is given one is computed anew in every run, and so are those that read it.
    """


class Stage(Generic[T]):
    """A call that a runner makes later, with stages among its arguments replaced by their values.

    The function is defined at a module's top level, and reads nothing but its arguments: they
    are its cache key, so pass the settings that it needs and no others. An argument is another
    stage's `output`, a list of those, or a value made of scalars, arrays, tuples, mappings and
    frozen records. The type checker holds them to the function's signature.
    `step` says where in a study it belongs, and `label` tells it from the step's other stages.
    """

    def __init__(
        self, step: Step, label: str, function: Callable[P, T], *arguments: P.args, **none: P.kwargs
    ) -> None:
        assert not none, "a stage's arguments are positional"
        self.step = step
        self.name = f"{step}: {label}" if label else step
        self.function: Callable[..., T] = function
        self.arguments: tuple[Any, ...] = arguments

    @property
    def output(self) -> T:
        """This stage, typed as its value, to be given as an argument to a later stage."""
        return cast(T, self)

    def inputs(self) -> Iterator["Stage[Any]"]:
        """The stages that this one waits for."""
        for argument in self.arguments:
            for item in argument if isinstance(argument, list) else [argument]:
                if isinstance(item, Stage):
                    yield item

    def bind(self, stage: Callable[["Stage[Any]"], Any]) -> list[Any]:
        """The arguments, with a function applied to each stage among them."""

        def convert(argument: Any) -> Any:
            if isinstance(argument, list):
                return [convert(item) for item in argument]
            return stage(argument) if isinstance(argument, Stage) else argument

        return [convert(argument) for argument in self.arguments]


class Partial(Stage[T]):
    """A partial sum. Only one stage reads it, so a runner may then let go of its value."""


def dependencies(
    stages: Sequence[Stage[Any]], done: Container[Stage[Any]] = ()
) -> dict[Stage[Any], list[Stage[Any]]]:
    """The stages and all that they depend on, each with its inputs, less those that are `done`."""
    graph: dict[Stage[Any], list[Stage[Any]]] = {}
    queue = list(stages)
    for stage in queue:
        if stage not in graph and stage not in done:
            graph[stage] = [item for item in stage.inputs() if item not in done]
            queue += graph[stage]
    return graph


def in_order(stages: Sequence[Stage[Any]]) -> list[Stage[Any]]:
    """The stages and all that they depend on, each after its inputs."""
    return list(TopologicalSorter(dependencies(stages)).static_order())


class Runner(Protocol):
    """Computes stages, each at most once: in this process, or as Prefect tasks."""

    def start(self, stages: Sequence[Stage[Any]]) -> None:
        """Say that the stages will be needed, so that a runner may begin on them."""
        ...

    def run(self, stages: Sequence[Stage[Any]]) -> list[Any]:
        """Compute the stages and all that they depend on, and return their values."""
        ...
