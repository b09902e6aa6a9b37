# Writes results.json. Run from this folder: Rscript make_reference.R
suppressPackageStartupMessages({ library(plm); library(lme4); library(jsonlite) })
bundled <- function(name) read.csv(sprintf("../../../grouppanel/datasets/data/%s.csv.gz", name))
estimates <- function(values, cov) list(params = as.list(values), bse = as.list(sqrt(diag(cov))))

# The tests drop the same rows.
wages <- subset(bundled("wages"), (nr + 3 * year) %% 7 > 1 | nr %% 3 == 0)
formula <- lwage ~ union + married + expersq
within <- plm(formula, wages, index = c("nr", "year"))
mean_group <- pmg(invest ~ value + capital, bundled("grunfeld"), index = c("firm", "year"))
means <- sapply(wages[c("union", "married", "expersq")], ave, wages$nr)
mundlak <- lmer(lwage ~ union + married + expersq + educ + means + (1 | nr), wages)
hausman <- phtest(hours ~ union + married, bundled("wages"), index = c("nr", "year"),
                  method = "aux", vcov = vcovHC)

write_json(list(
  nonrobust = estimates(coef(within), vcov(within)),
  cluster = estimates(coef(within), vcovHC(within, type = "HC0")),
  mean_group = estimates(coef(mean_group), vcov(mean_group)),
  mundlak = estimates(fixef(mundlak)[2:5], as.matrix(vcov(mundlak))[2:5, 2:5]),
  hausman = unname(hausman$statistic)
), "results.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
