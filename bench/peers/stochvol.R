# Times stochvol's sampler on the returns in the file that it is given, and prints the seconds and then the draws.
y <- scan(commandArgs(trailingOnly = TRUE)[1], quiet = TRUE)
set.seed(1)
seconds <- system.time(
  fit <- stochvol::svsample(
    y, draws = 10000, burnin = 1000, priormu = c(-9, 2), priorphi = c(20, 1.5), priorsigma = 1,
    keeptime = "last", quiet = TRUE
  )
)
draws <- as.matrix(stochvol::para(fit))[, c("mu", "phi", "sigma")]
cat(seconds[["user.self"]] + seconds[["sys.self"]], draws, "\n")
