# Times one job in an R peer. Arguments: the job, a CSV file, and a file for the fitted values.
# Prints the median seconds, or nothing if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]
package <- c(poisson = "mgcv", negbin = "mgcv", var = "actuar")[[job]]
if (!requireNamespace(package, quietly = TRUE)) quit()
suppressMessages(library(package, character.only = TRUE))
if (job != "var") data <- read.csv(arguments[2], stringsAsFactors = TRUE)

counts <- function(family) {
  fitted(gam(count ~ line + downtime + s(time, bs = "cr"), family, data, method = "REML"))
}
run <- switch(job,
  poisson = function() counts(poisson()),
  negbin = function() counts(nb()),
  var = function() {
    # A step of 1e-4 of the quantile, on a grid that just passes it.
    masses <- discretize(plnorm(x, 9.27, 2.77), 0, 7e8, 6e4, "unbiased", levlnorm(x, 9.27, 2.77))
    total <- suppressWarnings(aggregateDist("recursive", "poisson", masses, lambda = 25,
                                            x.scale = 6e4, maxit = length(masses)))
    quantile(total, 0.999)
  }
)
write(run(), arguments[3], ncolumns = 1)
seconds <- replicate(11, {
  start <- Sys.time()
  run()
  as.numeric(Sys.time() - start, units = "secs")
})
cat(median(seconds))
