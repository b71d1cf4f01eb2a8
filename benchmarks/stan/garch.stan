data {
  int T;
  vector[T] y;
  real sigma1;
}
parameters {
  real mu;
  real<lower=0> alpha0;
  real<lower=0, upper=1> alpha1;
  real<lower=0, upper=1 - alpha1> beta1;
}
transformed parameters {
  vector[T] log_lik;
  {
    real variance_now = square(sigma1);
    for (t in 1:T) {
      log_lik[t] = normal_lpdf(y[t] | mu, sqrt(variance_now));
      variance_now = alpha0 + alpha1 * square(y[t] - mu) + beta1 * variance_now;
    }
  }
}
model {
  target += sum(log_lik);
}
