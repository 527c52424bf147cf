# Times a count GAM in mgcv. Arguments: the family, a CSV file, and a file for the fitted values.
# Prints the median seconds, or nothing if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("mgcv", quietly = TRUE)) quit()
suppressMessages(library(mgcv))
data <- read.csv(arguments[2], stringsAsFactors = TRUE)

run <- function() {
  family <- switch(arguments[1], poisson = poisson(), negbin = nb())
  fitted(gam(count ~ line + downtime + s(time, bs = "cr"), family, data, method = "REML"))
}
write(run(), arguments[3], ncolumns = 1)
seconds <- replicate(11, {
  start <- Sys.time()
  run()
  as.numeric(Sys.time() - start, units = "secs")
})
cat(median(seconds))
