# Time flexmix's whole fit, from ten starts. Argument: "wages" or "murders".
suppressMessages({library(flexmix); library(jsonlite)})
name <- commandArgs(trailingOnly = TRUE)[1]
panel <- read.csv(Sys.glob(sprintf("grouppanel/datasets/data/%s.*", name)))
if (name == "wages") {
  formula <- lwage ~ union | nr
  model <- FLXMRglmfix(fixed = ~exper, varFix = TRUE)
  concomitant <- ~ educ + black
} else {
  panel$size <- ave(log(panel$popul), panel$countyid)
  formula <- murders ~ 1 | countyid
  model <- FLXMRglmfix(fixed = ~perc2029, family = "poisson", offset = log(panel$popul))
  concomitant <- ~size
}
set.seed(1)
seconds <- system.time(fit <- stepFlexmix(
  formula, data = panel, k = if (name == "wages") 3 else 2, nrep = 10, model = model,
  concomitant = FLXPmultinom(concomitant), control = list(minprior = 0), verbose = FALSE
))[["elapsed"]]
cat(toJSON(list(seconds = seconds, llf = fit@logLik), auto_unbox = TRUE, digits = NA), "\n")
