# Writes bundled_peers.json: the answers of R's packages on the data that ship with hiercred.
#
#   apt-get install r-cran-jsonlite r-cran-lme4 r-cran-nlme r-cran-glmmtmb r-cran-mgcv
#   Rscript tests/reference/bundled_peers.R      # from the top of the checkout
#
# The data are prepared as in tests/public_data.py.

motor <- read.csv("data/motor.csv.gz")
motor$loss_cost <- motor$loss / motor$exposure
motor_severity <- transform(subset(motor, claims > 0), severity = loss / claims)
hachemeister <- read.csv("data/hachemeister.csv")
hachemeister <- hachemeister[order(hachemeister$time, hachemeister$state), ]
hachemeister$year <- (hachemeister$time - 1) %/% 4

# One case: how hiercred is called, and what the peer found.
case <- function(package, fitting_function, data, formula, arguments, rtol, expect) {
  peer <- paste(package, packageVersion(package))
  list(
    peer = peer, `function` = fitting_function, data = data, formula = formula,
    arguments = arguments, rtol = rtol, expect = expect
  )
}

# Coefficients under patsy's names.
named <- function(values) {
  names(values) <- sub("^area(.)$", "area[T.\\1]", sub("(Intercept)", "Intercept", names(values), fixed = TRUE))
  as.list(values)
}

# About a dozen of the fitted values.
some <- function(values) {
  step <- length(values) %/% 12 + 1
  list(step = step, values = unname(values[seq(1, length(values), by = step)]))
}

from_glm <- function(fit) {
  pearson <- sum(residuals(fit, "pearson")^2) / df.residual(fit)
  list(
    params = named(coef(fit)), bse = named(sqrt(diag(vcov(fit, dispersion = pearson)))),
    scale = pearson, deviance = deviance(fit), fitted = some(fitted(fit))
  )
}

from_lmer <- function(fit) {
  variances <- as.data.frame(lme4::VarCorr(fit))
  list(
    params = named(lme4::fixef(fit)), bse = named(sqrt(diag(as.matrix(vcov(fit))))),
    variances = as.list(setNames(variances$vcov, variances$grp)),
    llf = as.numeric(logLik(fit)), aic = AIC(fit), fitted = some(fitted(fit))
  )
}

# The standard errors are those for known variances, dispersion and power, as hiercred's are.
from_glmmtmb <- function(fit, ...) {
  beta <- seq_along(glmmTMB::fixef(fit)$cond)
  information <- solve(vcov(fit, full = TRUE))[beta, beta]
  bse <- setNames(sqrt(diag(solve(information))), names(glmmTMB::fixef(fit)$cond))
  list(
    params = named(glmmTMB::fixef(fit)$cond), bse = named(bse),
    variances = lapply(glmmTMB::VarCorr(fit)$cond, as.numeric),
    llf = as.numeric(logLik(fit)), aic = AIC(fit), fitted = some(fitted(fit)), ...
  )
}

cases <- list()

# glm --------------------------------------------------------------------------------------------

tight <- glm.control(epsilon = 1e-13, maxit = 100)
formula <- "claims ~ area + driver_age + offset(log(exposure))"
cases$glm_counts <- case(
  "stats", "glm", "motor", formula, list(power = 1, balance = FALSE), 1e-6,
  from_glm(glm(as.formula(formula), poisson, motor, control = tight))
)
formula <- "severity ~ area + log(driver_age)"
cases$glm_severity <- case(
  "stats", "glm", "motor_severity", formula, list(weights = "claims", power = 2, balance = FALSE), 1e-6,
  from_glm(glm(as.formula(formula), Gamma("log"), motor_severity, weights = claims, control = tight))
)
formula <- "loss_cost ~ area + driver_age"
cases$glm_loss_cost <- case(
  "mgcv", "glm", "motor", formula, list(weights = "exposure", power = 1.5, balance = FALSE), 1e-6,
  from_glm(glm(as.formula(formula), mgcv::Tweedie(1.5, "log"), motor, weights = exposure, control = tight))
)

# crossed and lmm --------------------------------------------------------------------------------

exact <- lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
formula <- "ratio ~ (1 | state) + (1 | year) + (1 | state:year)"
for (method in c("reml", "ml")) {
  fit <- lme4::lmer(formula, hachemeister, REML = method == "reml", weights = weight, control = exact)
  cases[[paste0("crossed_", method)]] <- case(
    "lme4", "crossed", "hachemeister_years", formula, list(weights = "weight", method = method), 1e-4,
    from_lmer(fit)[c("params", "bse", "variances", "llf", "fitted")]
  )
}
# On a balanced table, moment estimates that are positive are those of REML.
fit <- lme4::lmer(formula, hachemeister, control = exact)
for (method in c("dannenburg", "goulet")) {
  cases[[paste0("crossed_balanced_", method)]] <- case(
    "lme4", "crossed", "hachemeister_years", formula, list(method = method), 1e-4,
    from_lmer(fit)[c("params", "bse", "variances", "fitted")]
  )
}
formula <- "loss_cost ~ area + driver_age + (1 | make) + (1 | make:model)"
cases$lmm_loss_cost <- case(
  "lme4", "lmm", "motor", formula, list(weights = "exposure"), 1e-4,
  from_lmer(lme4::lmer(formula, motor, weights = exposure, control = exact))
)
fit <- nlme::lme(
  ratio ~ time, hachemeister, ~ 1 | state, nlme::corAR1(form = ~time), nlme::varFixed(~ I(1 / weight)),
  control = nlme::lmeControl(msTol = 1e-12, tolerance = 1e-10)
)
cases$lmm_ar1 <- case(
  "nlme", "lmm", "hachemeister", "ratio ~ time + (1 | state)",
  list(weights = "weight", errors = "ar1", period = "time"), 2e-3,
  list(
    params = named(nlme::fixef(fit)), bse = named(sqrt(diag(vcov(fit)))),
    variances = list(state = as.numeric(nlme::getVarCov(fit)), Residual = sigma(fit)^2),
    correlation = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)),
    llf = as.numeric(logLik(fit)), aic = AIC(fit), fitted = some(fitted(fit))
  )
)

# glmm. glmmTMB's `weights` are not prior weights, so these go in the dispersion's formula. -------

formula <- "claims ~ area + offset(log(exposure)) + (1 | make) + (1 | make:model)"
cases$glmm_counts <- case(
  "glmmTMB", "glmm", "motor", formula, list(power = 1, balance = FALSE), 1e-3,
  from_glmmtmb(glmmTMB::glmmTMB(as.formula(formula), motor, poisson))
)
formula <- "severity ~ area + (1 | make)"
fit <- glmmTMB::glmmTMB(
  as.formula(formula), motor_severity, Gamma("log"), dispformula = ~ 1 + offset(log(claims))
)
cases$glmm_severity <- case(
  "glmmTMB", "glmm", "motor_severity", formula, list(weights = "claims", power = 2, balance = FALSE), 1e-3,
  from_glmmtmb(fit, scale = exp(-unname(glmmTMB::fixef(fit)$disp)))
)
formula <- "loss_cost ~ area + (1 | make) + (1 | make:model)"
fit <- glmmTMB::glmmTMB(
  as.formula(formula), motor, glmmTMB::tweedie(), dispformula = ~ 1 + offset(-log(exposure))
)
cases$glmm_loss_cost <- case(
  "glmmTMB", "glmm", "motor", formula, list(weights = "exposure", power = "estimate", balance = FALSE), 1e-3,
  from_glmmtmb(
    fit, scale = exp(unname(glmmTMB::fixef(fit)$disp)), power = unname(glmmTMB::family_params(fit))
  )
)

# lme4's quadrature takes one term. Its levels are thin, so that Laplace's approximation differs.
formula <- "claims ~ area + offset(log(exposure)) + (1 | make:model:driver_age)"
fit <- lme4::glmer(
  formula, transform(subset(motor, year == 2021), driver_age = factor(driver_age)), poisson, lme4::glmerControl("bobyqa"), nAGQ = 25
)
cases$glmm_quadrature <- case(
  "lme4", "glmm", "motor_2021", formula, list(power = 1, balance = FALSE, approximation = "quadrature"), 5e-3,
  list(params = named(lme4::fixef(fit)), variances = lapply(lme4::VarCorr(fit), as.numeric))
)

lines <- vapply(cases, jsonlite::toJSON, "", auto_unbox = TRUE, digits = I(12))
writeLines(
  c("{", paste0('"', names(cases), '": ', lines, collapse = ",\n"), "}"),
  "tests/reference/bundled_peers.json"
)
