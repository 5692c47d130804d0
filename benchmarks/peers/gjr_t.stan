// GJR-GARCH(1,1) with t innovations and zero mean, started and bounded as volzoo's is.
data {
  int<lower=1> N;
  vector[N] y;
}
transformed data {
  vector[N] squares = square(y);
  vector[N] falls;
  for (t in 1:N) falls[t] = y[t] < 0 ? squares[t] : 0;
}
parameters {
  real<lower=0> omega;
  real<lower=0, upper=2> alpha;
  real<lower=-alpha, upper=2 - 2 * alpha> gamma;
  real<lower=0, upper=1 - alpha - gamma / 2> beta;
  real<lower=2> nu;
}
model {
  vector[N] news = omega + alpha * squares + gamma * falls;
  vector[N] h;
  h[1] = mean(news) + beta * mean(squares);
  for (t in 2:N) h[t] = news[t - 1] + beta * h[t - 1];
  omega ~ normal(0, variance(y));
  [alpha, gamma, beta] ~ std_normal();
  nu ~ gamma(2, 0.1);
  y ~ student_t(nu, 0, sqrt(h * (nu - 2) / nu));
}
