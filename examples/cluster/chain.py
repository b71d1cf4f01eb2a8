import sys

import streamstack as ss

sampler = ss.stan_sampler("model.stan", "data.json")
status = ss.run_chain(sampler, "run.zarr", int(sys.argv[1]), seed=1)
sys.exit(99 if status in ("interrupted", "out_of_time") else 0)
