// Ricker populations with Poisson counts. Their log abundances and log capacities are random effects.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(counts);  // years by sites
  PARAMETER(log_r);
  PARAMETER(log_K);
  PARAMETER(log_sd);
  PARAMETER(log_process);
  PARAMETER_VECTOR(capacities);
  PARAMETER_MATRIX(states);

  Type r = exp(log_r), process = exp(log_process);
  Type nll = -dnorm(capacities, log_K, exp(log_sd), true).sum();
  for (int site = 0; site < states.cols(); site++) {
    Type expected = capacities(site);
    for (int t = 0; t < states.rows(); t++) {
      Type now = states(t, site);
      nll -= dnorm(now, expected, process, true) + dpois(counts(t, site), exp(now), true);
      expected = now + r * (1 - exp(now - capacities(site)));
    }
  }
  return nll;
}
