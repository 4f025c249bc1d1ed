# Compile sites.cpp in the working folder, or fit a file of counts with it. A fit prints its seconds; then r,
# K, the sd of log K and the process noise; and then the standard errors of their logarithms.
suppressMessages(library(TMB))
file <- commandArgs(TRUE)[1]
if (is.na(file)) {
  compile("sites.cpp")
  quit()
}
dyn.load(dynlib("sites"))
table <- read.csv(file)
counts <- matrix(table$birds, ncol = length(unique(table$site)))
logs <- log(counts + 0.5)
start <- list(log_r = log(0.5), log_K = mean(logs), log_sd = log(0.5), log_process = log(0.2),
              capacities = colMeans(logs), states = logs)
seconds <- system.time({
  model <- MakeADFun(list(counts = counts), start, random = c("capacities", "states"), DLL = "sites", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
  errors <- sdreport(model)
})[["elapsed"]]
stopifnot(errors$pdHess)
cat("\n", seconds, exp(best$par), sqrt(diag(errors$cov.fixed)), -best$objective, "\n")
