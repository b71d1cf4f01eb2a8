data {
  matrix[2, 3] y;
}
parameters {
  matrix[2, 3] mu;
  simplex[3] w;
  tuple(real, vector[2]) pair;
  complex z;
}
generated quantities {
  matrix[2, 3] log_lik;
  for (i in 1:2) for (j in 1:3) log_lik[i, j] = normal_lpdf(y[i, j] | mu[i, j], 0.1);
}
