data {
  int K, T;
  vector[T] y;
}
parameters {
  real alpha;
  vector[K] beta;
  real<lower=0> sigma;
}
transformed parameters {
  vector[T - K] log_lik;
  for (t in (K + 1):T) log_lik[t - K] = normal_lpdf(y[t] | alpha + dot_product(beta, reverse(y[(t - K):(t - 1)])), sigma);
}
model {
  alpha ~ normal(0, 10);
  beta ~ normal(0, 10);
  sigma ~ cauchy(0, 2.5);
  target += sum(log_lik);
}
