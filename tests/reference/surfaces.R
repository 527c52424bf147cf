# Writes surfaces.csv: simulated counts, with mgcv's fitted means for a tensor and for random slopes.
library(mgcv)
set.seed(1)
n <- 400
d <- data.frame(x = round(runif(n), 3), z = round(runif(n), 3), line = factor(sample(letters[1:8], n, TRUE)))
d$surface <- rpois(n, exp(3.5 + sin(3 * d$x) * d$z + 0.6 * (d$z - 0.5)^2))
d$sloped <- rpois(n, exp(2 + rnorm(8, 0, 0.4)[d$line] + (0.5 + rnorm(8, 0, 0.4)[d$line]) * d$x))
d$surface_mean <- signif(fitted(gam(surface ~ te(x, z), poisson, d, method = "REML")), 6)
slopes <- sloped ~ x + s(line, bs = "re") + s(line, x, bs = "re")
d$sloped_mean <- signif(fitted(gam(slopes, poisson, d, method = "REML")), 6)
write.csv(d, "surfaces.csv", row.names = FALSE, quote = FALSE)
