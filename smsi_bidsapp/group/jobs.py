"""Heavy work that a group analysis hands to the scheduler, as the nodes of a graph."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from smsi_bidsapp.steps.base import Cost, Workspace


class Job(ABC):
    """One node. A subclass is a frozen dataclass, and returns one that names the files it wrote.

    A result is used again while the job's fields, the results that it `needs` and all files that
    those name are unchanged. A job that writes to the output folder sets `is_cached` to False.
    """

    is_cached = True

    @property
    @abstractmethod
    def key(self) -> str:
        """Its name, which no other job of the study has."""

    @property
    def needs(self) -> tuple[str, ...]:
        """The keys of the jobs whose results `run` gets, in that order."""
        return ()

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    @abstractmethod
    def run(self, earlier: Sequence[Any], workspace: Workspace) -> Any: ...


# Runs a graph under a title, and returns the results by key. A job comes after those it needs.
RunJobs = Callable[[str, Sequence[Job]], dict[str, Any]]
