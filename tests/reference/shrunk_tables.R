# mgcv's fit of three shrunk tables with their penalties held, on the bundled motor data.
# From the project's root: Rscript tests/reference/shrunk_tables.R > tests/reference/shrunk_tables.csv
suppressMessages(library(mgcv))
cars <- read.csv("data/motor.csv.gz")
w <- cars$exposure
y <- cars$loss / w

axis <- function(code, is_walk) {
  size <- max(code)
  root <- if (is_walk) (1 * lower.tri(diag(size), diag = TRUE))[, -1] else diag(size)
  rows <- root[code, ]
  rows <- sweep(rows, 2, colSums(rows * w) / sum(w))
  rows / sqrt(sum(rowSums(rows^2) * w) / sum(w))
}
band <- findInterval(cars$driver_age, c(25, 35, 50, 65)) + 1
age <- axis(band, TRUE)
area <- axis(as.integer(factor(cars$area)), FALSE)
pair <- tensor.prod.model.matrix(list(age, area))
ridge <- function(columns, penalty) list(diag(ncol(columns)), sp = penalty)
fit <- gam(
  y ~ age + area + pair, weights = w, family = Tweedie(1.5, link = "log"),
  paraPen = list(age = ridge(age, 2e3), area = ridge(area, 1e4), pair = ridge(pair, 5e4)),
  control = gam.control(epsilon = 1e-13)
)
first <- !duplicated(data.frame(band, cars$area))
cat("# mgcv", as.character(packageVersion("mgcv")), "\n")
write.csv(data.frame(row = which(first) - 1, premium = fitted(fit)[first]), row.names = FALSE)
