// The Cauchy location model of Yao, Vehtari and Gelman (2022). With data in two groups, it has two modes.
data {
  int N;
  vector[N] y;
}
parameters {
  real<multiplier=10> mu;
}
model {
  y ~ cauchy(mu, 1);
}
generated quantities {
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = cauchy_lpdf(y[n] | mu, 1);
}
