"""The local cluster's doors, and clusters without workers."""

import asyncio
import os
import signal
import ssl
import warnings
from http.client import HTTPConnection

import dask
import psutil
import pytest
from distributed import Client, LocalCluster, Security, rpc

import streamstack as ss
from streamstack.runs.cluster import LocalWorkers
from streamstack.runs.worker import WithoutHttp
from support import assert_same_result, bimodal, fill


def listening(processes):
    return {f"{c.laddr.ip}:{c.laddr.port}" for one in processes for c in one.net_connections() if c.status == "LISTEN"}


async def identity(address, context):
    async with rpc(address, connection_args={"ssl_context": context}, timeout=0.3) as server:
        return await asyncio.wait_for(server.identity(), 20)


def test_the_local_cluster_serves_no_http_and_answers_only_to_its_own_key():
    me = psutil.Process()
    ports, children = listening([me]), set(me.children())
    with dask.config.set({"array.chunk-size": "7MiB"}):
        cluster = LocalWorkers(2)
    try:
        addresses = [cluster.client.scheduler.address, *cluster.client.nthreads()]
        ours = set(me.children()) - children
        assert {f"tls://{port}" for port in listening([me, *ours]) - ports} == set(addresses) and len(addresses) == 3
        shown = " ".join(word for one in ours for word in (*one.cmdline(), *one.environ().values()))
        assert "PRIVATE KEY" not in shown

        own = cluster.client.connection_args["ssl_context"]
        keyless = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        other = Security.temporary().get_connection_args("client")["ssl_context"]
        for context in (keyless, other):  # these trust any server, so it is the server that refuses
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE

        async def knock(address):
            async with rpc(address, connection_args={"ssl_context": own}) as server:
                assert (await server.identity())["type"]
            attempts = [(address, keyless), (address, other), (address.replace("tls", "tcp"), None)]
            outcomes = await asyncio.gather(*(identity(*attempt) for attempt in attempts), return_exceptions=True)
            assert all(isinstance(outcome, OSError) for outcome in outcomes), outcomes

        for address in addresses:
            asyncio.run(knock(address))
        assert cluster.client.submit(os.getpid).result() != os.getpid()
        settings = cluster.client.submit(lambda: dask.config.config).result()
        assert settings["array"]["chunk-size"] == "7MiB" and not settings["distributed"]["worker"]["http"]["routes"]
    finally:
        cluster.close()
    assert not any(one.is_running() for one in ours)


def test_it_is_our_override_that_closes_the_http_port_and_without_it_no_page_is_served(monkeypatch):
    monkeypatch.delattr(WithoutHttp, "start_http_server")
    me = psutil.Process()
    ports, cluster = listening([me]), LocalWorkers(1)
    try:
        [opened] = listening([me]) - ports - {cluster.client.scheduler.address.removeprefix("tls://")}
        assert opened.startswith("127.0.0.1:")
        for page in ("/health", "/info/main/logs.html", "/json/identity.json"):
            connection = HTTPConnection(opened, timeout=60)
            connection.request("GET", page)
            assert connection.getresponse().status == 404
            connection.close()
    finally:
        cluster.close()


@pytest.mark.parametrize("how", ["max_seconds", "ctrl-c"])
def test_an_update_without_workers_ends_with_the_run(store, how):
    def on_warning(message, *_):
        if how == "ctrl-c" and "no workers" in str(message):
            signal.raise_signal(signal.SIGINT)

    fill(store, bimodal()[1])
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client, warnings.catch_warnings():
        warnings.showwarning = on_warning
        result = ss.watch(store, ss.Policy(max_seconds=0.5 if how == "max_seconds" else None), client=client)
    assert_same_result(result, ss.stack(bimodal()[1]))
