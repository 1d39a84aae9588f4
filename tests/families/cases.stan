// Every case of the tests in one program, since a build takes minutes.
// A parameter that a case does not use has no elements.
data {
  int<lower=0, upper=1> conjugate;
  int<lower=0, upper=1> mixture;
  int<lower=0, upper=1> shapes;
  int<lower=0, upper=1> rejecting;
  int<lower=0, upper=1> sphere;
  vector[3] y;
  int<lower=0> count;
}
parameters {
  vector[3 * conjugate] mu;
  real<lower=0> rate;
  vector[2 * mixture] x;
  matrix[2 * shapes, 3] grid;
  array[2 * shapes] vector[3] nested;
  array[shapes] simplex[3] shares;
  vector<lower=0>[shapes] top;
  vector<lower=0, upper=sum(top) + 1 - shapes>[shapes] below;
  vector[rejecting] positive;
  array[sphere] unit_vector[3] direction;
}
transformed parameters {
  real wait = inv(rate);
}
model {
  rate ~ gamma(2, 1);
  count ~ poisson(rate);
  if (conjugate) {
    mu ~ normal(0, 1);
    y ~ normal(mu, 1);
  }
  if (mixture) {
    target += log_sum_exp(-0.5 * dot_self(x + 4), -0.5 * dot_self(x - 4));
  }
  if (shapes) {
    for (i in 1:2) {
      for (j in 1:3) {
        grid[i, j] ~ normal(10 * i + j, 1);
        nested[i, j] ~ normal(10 * i + j, 1);
      }
    }
    target += 2 * sum(log(shares[1]));
    top ~ gamma(2, 1);
    target += -log(top[1]);
  }
  if (rejecting) {
    if (positive[1] < 0) reject("negative");
    if (positive[1] > 100) target += y[count];  // An index out of range.
    positive ~ normal(0, 1);
  }
}
generated quantities {
  real noise = normal_rng(0, 1);
}
