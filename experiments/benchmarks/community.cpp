// A multivariate Gompertz model, whose log abundances are random effects. The first have flat priors.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(log_counts);
  PARAMETER_VECTOR(m);
  PARAMETER_MATRIX(B);
  PARAMETER_VECTOR(log_process);
  PARAMETER(log_sigma);
  PARAMETER_MATRIX(states);

  vector<Type> process = exp(log_process);
  Type nll = 0;
  for (int t = 0; t < states.rows(); t++) {
    vector<Type> now = states.row(t), seen = log_counts.row(t);
    nll -= dnorm(seen, now, exp(log_sigma), true).sum();
    if (t > 0) {
      vector<Type> departure = vector<Type>(states.row(t - 1)) - m;
      vector<Type> expected = m + B * departure;
      nll -= dnorm(now, expected, process, true).sum();
    }
  }
  return nll;
}
