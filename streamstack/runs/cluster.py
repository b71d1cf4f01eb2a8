"""The default Dask cluster: processes on this machine, bound to loopback.

Whoever can talk to a Dask scheduler or worker can run code in it, and every user of a host can reach its loopback. So
each connection must show a key that is made for this cluster alone, and nothing serves HTTP.

Workers are started as fresh programs, not through multiprocessing, which would run the user's script
again in each of them. Where a sampler allows it and it is safe, they are forks instead.
"""

import contextlib
import importlib
import json
import logging
import os
import pickle
import subprocess
import sys
import tempfile
import time
from typing import Any

from ..errors import InputError, SamplerError
from ..stats import checks
from ..stats.psis import available_cores
from . import forks
from .probes import Probed
from .processes import Child
from .shipment import Shipment

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_DASK_SETTINGS: dict[str, Any] = {
    # A compiled sampler may hold the GIL for minutes; that is no sign of death.
    "distributed.scheduler.worker-ttl": None,
    "distributed.admin.tick.limit": "1000h",
    "distributed.comm.timeouts.connect": "1h",
    "distributed.comm.timeouts.tcp": "1h",
    # Dask's watch on itself serves only a dashboard, and takes the chains' processor time.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # Should `WithoutHttp` ever fail, the servers have no page to show.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.admin.large-graph-warning-threshold": "100GB",
}


def pickled(value: Any, what: str) -> bytes:
    """Loading it sets a worker up to compute what this process would, or raises OtherModelError."""
    if isinstance(value, Probed):
        value.refresh()
    try:
        return pickle.dumps(Shipment.of(value))
    except Exception as error:
        raise InputError(
            f"{what} cannot be sent to worker processes ({error}); make that object inside the function instead"
        ) from error


def _serve_as_fork(message: bytes) -> None:
    from threadpoolctl import threadpool_limits  # PyMC requires it

    from .worker import main

    if os.environ.keys().isdisjoint(_THREAD_LIMITS):
        threadpool_limits(1)
    main(message)


class LocalWorkers:
    def __init__(self, workers: int | None, may_fork: bool = False) -> None:
        count = available_cores() if workers is None else checks.whole_number(workers, "workers", 1)
        self._children: list[Child] = []
        self._cleanup = contextlib.ExitStack()
        try:
            self._cleanup.callback(self._kill)
            if as_forks := may_fork and forks.is_safe():
                importlib.import_module("distributed")  # once for all
            for _ in range(count):  # they start up while the scheduler does
                self._children.append(Child(_serve_as_fork, grace=False) if as_forks else self._spawn())
            self._start_scheduler()
            for child in self._children:
                self._introduce(child)
            while len(self.client.nthreads()) < count:
                if any(child.exit_status() is not None for child in self._children):
                    raise SamplerError("a worker process could not start; its error is printed above")
                time.sleep(0.02)
        except BaseException:
            self.close()
            raise

    def _start_scheduler(self) -> None:
        import dask
        from distributed import Client, Security

        folder = tempfile.TemporaryDirectory(prefix="streamstack-", ignore_cleanup_errors=True)
        with dask.config.set({**_DASK_SETTINGS, "temporary-directory": self._cleanup.enter_context(folder)}):
            self._settings = dask.config.serialize(dask.config.config)
            self._security = Security.temporary()
            cluster = self._cleanup.enter_context(_scheduler_alone(self._security))
            self._cleanup.callback(self._kill)
            self._address = cluster.scheduler_address
            self.client = Client(cluster, security=self._security, set_as_default=False)
            self._cleanup.callback(self.client.close)

    def _spawn(self) -> Child:
        environment = {**dict.fromkeys(_THREAD_LIMITS, "1"), **os.environ}
        environment["PYTHONPATH"] = os.pathsep.join(path or os.getcwd() for path in sys.path)
        command = [sys.executable, "-P", "-m", "streamstack.runs.worker", *sys.argv]
        # Without grace, since the next run of a killed one must find its chains free.
        return Child(command, grace=False, stdin=subprocess.PIPE, env=environment)

    def _introduce(self, child: Child) -> None:
        """Through a pipe, since other users can see a process's arguments."""
        message = [self._address, self._settings, self._security.tls_worker_key, self._security.tls_worker_cert]
        assert child.process.stdin
        with contextlib.suppress(OSError), child.process.stdin as pipe:  # a worker that has died is noticed later
            pipe.write(json.dumps(message).encode())

    def replace_dead(self) -> None:
        for index, child in enumerate(self._children):
            if child.exit_status() is not None:
                child.kill()
                self._children[index] = self._spawn()
                self._introduce(self._children[index])

    def is_complete(self) -> bool:
        return len(self.client.nthreads()) >= len(self._children)

    def _kill(self) -> None:
        for child in self._children:
            child.kill()

    def close(self) -> None:
        self._cleanup.close()


def _scheduler_alone(security: Any) -> Any:
    from distributed import Scheduler, SpecCluster

    from .worker import NO_DASHBOARD, WithoutHttp

    class PrivateScheduler(WithoutHttp, Scheduler):
        pass

    options = {"host": "127.0.0.1", "port": 0, "protocol": "tls://", "security": security, **NO_DASHBOARD}
    return SpecCluster(
        scheduler={"cls": PrivateScheduler, "options": options}, security=security, silence_logs=logging.CRITICAL
    )
