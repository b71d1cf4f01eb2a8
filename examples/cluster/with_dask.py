import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

import streamstack as ss

if __name__ == "__main__":
    sampler = ss.stan_sampler("model.stan", "data.json")
    policy = ss.Policy(min_draws=int(sys.argv[2]))
    private = {"security": True, "scheduler_options": {"dashboard_address": "127.0.0.1:0"}}
    with SLURMCluster(cores=1, memory="1GB", walltime=sys.argv[1], **private) as cluster, Client(cluster) as client:
        cluster.adapt(minimum_jobs=2, maximum_jobs=2)  # a job that ends is replaced
        print(ss.run(sampler, "run.zarr", policy, seed=1, client=client, checkpoint_seconds=20))
