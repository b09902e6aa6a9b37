# Mixtures with concomitant variables, by flexmix. From the project's root:
#   Rscript tests/grouping/reference/mixtures.R [the names of some cases]
suppressMessages({library(flexmix); library(jsonlite)})
read <- function(name) read.csv(Sys.glob(sprintf("grouppanel/datasets/data/%s.*", name)))
wages <- read("wages")
states <- transform(read("productivity"), slack = ave(unemp, state))
murders <- transform(read("murders"), size = ave(log(popul), countyid))

fit <- function(formula, data, k, model, concomitant) {
  set.seed(1)
  found <- stepFlexmix(
    formula, data = data, k = k, nrep = 10, model = model, verbose = FALSE,
    concomitant = FLXPmultinom(concomitant),
    control = list(tolerance = 1e-13, iter.max = 2000, minprior = 0)
  )
  by_group <- parameters(found)
  order <- order(by_group["coef.(Intercept)", ])
  logit <- parameters(found, which = "concomitant")[, order]
  list(
    llf = as.numeric(logLik(found)), n_params = found@df,
    parameters = as.data.frame(t(by_group[, order])),
    logit = t(logit - logit[, 1]),
    probabilities = head(posterior(found)[!duplicated(found@group), order], 20)
  )
}
cases <- alist(
  wages = fit(lwage ~ union | nr, wages, 3,
              FLXMRglmfix(fixed = ~exper, varFix = TRUE), ~ educ + black),
  wages_by_group_variance = fit(lwage ~ exper + union | nr, wages, 2,
                                FLXMRglm(), ~ educ + black),
  states = fit(log(gsp) ~ 1 | state, states, 2,
               FLXMRglmfix(fixed = ~ log(emp) + log(pc), varFix = TRUE), ~slack),
  murders = fit(murders ~ 1 | countyid, murders, 2,
                FLXMRglmfix(fixed = ~perc2029, family = "poisson",
                            offset = log(murders$popul)), ~size),
  unions = fit(union ~ married | nr, wages, 2,
               FLXMRglm(cbind(union, 1 - union) ~ ., family = "binomial"), ~ educ + black)
)
path <- "tests/grouping/reference/mixtures.json"
fits <- if (file.exists(path)) read_json(path) else list()
chosen <- commandArgs(trailingOnly = TRUE)
for (name in if (length(chosen)) chosen else names(cases)) fits[[name]] <- eval(cases[[name]])
fits$version <- as.character(packageVersion("flexmix"))
writeLines(toJSON(fits, auto_unbox = TRUE, digits = 10), path)
