// Every kind of parameter, random transformed data, and no log_lik.
data {
  matrix[2, 3] y;
}
transformed data {
  real shift = normal_rng(0, 1);
}
parameters {
  matrix[2, 3] mu;
  simplex[3] w;
  tuple(real, vector[2]) pair;
  complex z;
}
model {
  to_vector(y) ~ normal(to_vector(mu), 0.1);
  w ~ dirichlet([2, 4, 6]');
  pair.1 ~ normal(10, 1);
  pair.2 ~ normal([20, 30]', 1);
  get_real(z) ~ normal(40, 1);
  get_imag(z) ~ normal(50, 1);
}
generated quantities {
  real used_shift = shift;
}
