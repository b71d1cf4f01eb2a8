"""A worker process of the local cluster. It reads its address, settings and credentials from standard input."""

import asyncio
import json
import logging
import os
import sys

import dask
from distributed import Security, Worker

from . import leaving

# The address matters only if `WithoutHttp` fails. Dask's default is every interface.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


class WithoutHttp:
    """Dask's servers offer no option that turns off their HTTP pages, which ask for no credentials.

    This overrides a method that Dask does not document. `tests/runs/test_cluster.py` fails if that stops working.
    """

    def start_http_server(self, *_: object, **__: object) -> None:
        pass


class _Worker(WithoutHttp, Worker):
    pass


def _security(key: str, certificate: str) -> Security:
    roles = {"tls_worker_key": key, "tls_client_key": key, "tls_worker_cert": certificate}
    return Security(require_encryption=True, tls_ca_file=certificate, tls_client_cert=certificate, **roles)


async def _serve(address: str, security: Security) -> None:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    options = {"nthreads": 1, "memory_limit": 0, "local_directory": dask.config.get("temporary-directory")}
    async with _Worker(
        address, host="127.0.0.1", protocol="tls", security=security, **options | NO_DASHBOARD
    ) as worker:
        await worker.finished()


def main(message: bytes) -> None:
    if not message:  # the parent ended before its scheduler was up
        os._exit(1)
    if hasattr(os, "nice"):
        os.nice(5)  # the updater comes first
    leaving.on_signals()
    address, settings, key, certificate = json.loads(message)
    dask.config.update(dask.config.config, dask.config.deserialize(settings))
    asyncio.run(_serve(address, _security(key, certificate)))
    os._exit(0)


if __name__ == "__main__":
    del sys.argv[0]  # samplers see their own script's arguments
    main(sys.stdin.buffer.read())
