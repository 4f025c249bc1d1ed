# Compile community.cpp in the working folder, or fit a file of counts with it. A fit prints its seconds,
# the spectral radius of B, and sigma.
suppressMessages(library(TMB))
file <- commandArgs(TRUE)[1]
if (is.na(file)) {
  compile("community.cpp")
  quit()
}
dyn.load(dynlib("community"))
logs <- log(as.matrix(read.csv(file)[, -1]))
species <- ncol(logs)
start <- list(m = colMeans(logs), B = diag(0.5, species), log_process = rep(log(0.3), species),
              log_sigma = log(0.2), states = logs)
seconds <- system.time({
  model <- MakeADFun(list(log_counts = logs), start, random = "states", DLL = "community", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 2000, eval.max = 2000))
  errors <- sdreport(model)
})[["elapsed"]]
stopifnot(errors$pdHess)
found <- model$env$parList(best$par)
cat("\n", seconds, max(Mod(eigen(found$B)$values)), exp(found$log_sigma), "\n")
