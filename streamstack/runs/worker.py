"""A worker process of the local cluster. It reads its address and credentials from standard input."""

import asyncio
import json
import logging
import os
import sys

import dask
from distributed import Security, Worker

from . import leaving


class WithoutHttp:
    """Dask's servers offer no option that turns off their HTTP pages, which ask for no credentials."""

    def start_http_server(self, *_: object, **__: object) -> None:
        pass


class _Worker(WithoutHttp, Worker):
    pass


def _security(key: str, certificate: str) -> Security:
    roles = {"tls_worker_key": key, "tls_client_key": key, "tls_worker_cert": certificate}
    return Security(require_encryption=True, tls_ca_file=certificate, tls_client_cert=certificate, **roles)


async def _serve(address: str, folder: str, security: Security) -> None:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    options = {"nthreads": 1, "memory_limit": 0, "local_directory": folder, "dashboard": False}
    async with _Worker(address, host="127.0.0.1", protocol="tls", security=security, **options) as worker:
        await worker.finished()


def main(message: bytes) -> None:
    if not message:  # the parent ended before its scheduler was up
        os._exit(1)
    if hasattr(os, "nice"):
        os.nice(5)  # the updater comes first
    leaving.on_signals()
    address, folder, key, certificate = json.loads(message)
    with dask.config.set({"temporary-directory": folder}):
        asyncio.run(_serve(address, folder, _security(key, certificate)))
    os._exit(0)


if __name__ == "__main__":
    del sys.argv[0]  # samplers see their own script's arguments
    main(sys.stdin.buffer.read())
