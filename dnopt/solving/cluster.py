"""Workers on a Dask cluster. Only this module imports Dask."""

import io
import pickle
import threading
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
import distributed

from dnopt.errors import InputError, SolveError
from dnopt.solving.parallel import Workers, on_a_worker

_CONNECT_S, _FIRST_WORKER_S = 10, 600
_clients: dict[str, distributed.Client] = {}
# CVXPY and the warnings filters are not safe for threads, so a process runs one job at a time.
_one_at_a_time = threading.Lock()

Reference = tuple[str, int]


class Cluster(Workers):
    def __init__(self, given: distributed.Client | str) -> None:
        self._client = _connected(given) if isinstance(given, str) else given
        if self._client.status != "running":
            raise InputError(f"the Dask client is {self._client.status}; make a new one.")
        try:
            self._client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
        except TimeoutError as error:
            raise InputError(f"no worker joined the Dask scheduler in {_FIRST_WORKER_S} s.") from error
        super().__init__(len(self._client.nthreads()))
        self._held: dict[int, Reference] = {}

    @contextmanager
    def _sent(self, inputs: Sequence[object]) -> Iterator[None]:
        # A plugin stays with the scheduler, which also hands it to a worker that joins or restarts later.
        new = list({id(one): one for one in inputs if id(one) not in self._held}.values())
        plugin = _Inputs([self._pickled(one) for one in new])
        self._client.register_plugin(plugin)
        self._held |= {id(one): (plugin.name, at) for at, one in enumerate(new)}
        try:
            yield
        finally:
            for one in new:
                del self._held[id(one)]
            with suppress(OSError, RuntimeError, ValueError):  # a worker or the scheduler is gone
                self._client.unregister_worker_plugin(plugin.name)

    def _answers(self, jobs: Sequence[Callable[[], Any]]) -> Generator[Any, None, None]:
        futures = [self._client.submit(_run, self._pickled(job), pure=False) for job in jobs]
        try:
            for future in futures:
                yield future.result()
        except distributed.KilledWorker as error:
            raise SolveError("each worker that took a job died. They may need more memory.") from error
        except (CancelledError, distributed.comm.CommClosedError) as error:
            raise SolveError(f"the Dask scheduler dropped a job, or is gone: {error}") from error
        finally:
            for future in futures:
                future.release()

    def _pickled(self, thing: object) -> bytes:
        file = io.BytesIO()
        _Pickler(file, self._held).dump(thing)
        return file.getvalue()


class _Inputs(distributed.WorkerPlugin):
    def __init__(self, pickles: list[bytes]) -> None:
        self.name, self._pickles, self._loaded = f"dnopt-{uuid.uuid4().hex}", pickles, dict[int, object]()

    def load(self, at: int) -> object:
        if at not in self._loaded:
            self._loaded[at] = _Unpickler(io.BytesIO(self._pickles[at])).load()
        return self._loaded[at]


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, held: dict[int, Reference]) -> None:
        super().__init__(file)
        self._held = held

    def persistent_id(self, thing: object) -> Reference | None:
        return self._held.get(id(thing))


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, reference: Reference) -> object:
        inputs: Any = distributed.get_worker().plugins[reference[0]]
        return inputs.load(reference[1])


def _run(job: bytes) -> Any:
    with _one_at_a_time:
        return on_a_worker(_Unpickler(io.BytesIO(job)).load())


def _connected(address: str) -> distributed.Client:
    """One client for each address, kept for later plans."""
    if address not in _clients or _clients[address].status != "running":
        try:
            _clients[address] = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    return _clients[address]
