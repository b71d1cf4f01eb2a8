// CmdStan 2.39 made the files beside this model, with y = [-1.2, 0.3, 0.8, 1.9, -0.4, 0.6] and fail = 0.
data { int N; vector[N] y; int fail; }
parameters { real mu; real<lower=0> sigma; }
model { mu ~ normal(0, 5); sigma ~ exponential(1); y ~ normal(mu, sigma); }
generated quantities {
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | mu, sigma);
  real z = normal_rng(0, (fail && uniform_rng(0,1) < 0.01) ? -1 : 1);
}
