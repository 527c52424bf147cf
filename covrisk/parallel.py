"""Run independent tasks here, on this machine's cores, or on a Dask cluster.

A task's random numbers come from the seed and its own number, and its linear algebra runs on one
thread, so results do not depend on where it ran.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from covrisk.errors import CovriskError, check_count

if TYPE_CHECKING:
    from distributed import Client, Future

#: A Dask scheduler's address, a client that is connected to one, or None to run here.
Scheduler: TypeAlias = "str | Client | None"
_T = TypeVar("_T")
_R = TypeVar("_R")


def settle_seed(seed: int | None) -> int:
    """The seed, or a fresh one that the result can record."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return check_count("seed", seed, 0, 2**63)


def stream(seed: int, *task: int) -> np.random.Generator:
    """The random numbers of one task."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=task))


@cache
def _thread_limiter() -> Callable[..., AbstractContextManager[object]]:
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded before it can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().limit


def single_threaded() -> AbstractContextManager[object]:
    """A context in which linear algebra uses one thread, which is faster on small matrices."""
    return _thread_limiter()(limits=1)


def _call(function: Callable[[_T], _R], task: _T) -> _R:
    with single_threaded():
        return function(task)


@dataclass(frozen=True)
class Workers:
    """Where tasks run: `n_jobs` processes, or the Dask `scheduler` (an address or a client)."""

    n_jobs: int = 1
    scheduler: Scheduler = None
    progress: bool | None = False

    def __post_init__(self) -> None:
        if check_count("n_jobs", self.n_jobs, -1, 1024) == 0:
            raise CovriskError("n_jobs is a number of processes, or -1 for every core.")

    def map(
        self, function: Callable[[_T], _R], tasks: Sequence[_T], label: str = ""
    ) -> Iterator[_R]:
        """The results in the order of the tasks, as they arrive."""
        results = self._run(partial(_call, function), tasks)
        if self.progress is False:
            return results
        from rich.console import Console
        from rich.progress import track

        console = Console(stderr=True)
        if self.progress is None and not (console.is_terminal or console.is_jupyter):
            return results
        return iter(track(results, label, len(tasks), console=console))

    def _run(self, function: Callable[[_T], _R], tasks: Sequence[_T]) -> Iterator[_R]:
        if self.scheduler is not None:
            return _on_cluster(function, tasks, self.scheduler)
        if self.n_jobs == 1 or len(tasks) == 1:
            return map(function, tasks)
        from joblib import Parallel, delayed

        pool = Parallel(self.n_jobs, return_as="generator", max_nbytes=None)
        return pool(delayed(function)(task) for task in tasks)


def _on_cluster(
    function: Callable[[_T], _R], tasks: Sequence[_T], scheduler: "str | Client"
) -> Iterator[_R]:
    try:
        from dask import delayed
        from distributed import Client
    except ImportError:
        raise CovriskError("A Dask cluster needs the dask extra: pip install '.[dask]'.") from None
    with ExitStack() as stack:
        if not isinstance(scheduler, str):
            client = scheduler
        else:
            try:
                client = stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
            except (OSError, ValueError) as error:
                raise CovriskError(
                    f"Cannot reach the Dask scheduler at {scheduler}: {error}"
                ) from None
        # In the task graph, not scattered, so that the scheduler can replace it if a worker dies.
        shared = client.compute(delayed(list)([function]))
        waiting: deque[Future] = deque()
        # A few tasks for each thread keep the workers busy without piling up results.
        window = 4 * max(sum(client.nthreads().values()), 1)
        for task in tasks:
            waiting.append(client.submit(_call_first, shared, task, pure=False))
            if len(waiting) > window:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _call_first(functions: list[Callable[[_T], _R]], task: _T) -> _R:
    return functions[0](task)
