# Writes r.json and the three data files. Run from this folder: Rscript make_reference.R
suppressPackageStartupMessages({
  library(plm); library(lmerTest); library(glmmTMB); library(clubSandwich)
  library(sandwich); library(MASS); library(jsonlite)
})
bundled <- function(name) read.csv(sprintf("../../../grouppanel/datasets/data/%s.csv.gz", name))
store <- function(data, name) write.csv(data, gzfile(sprintf("%s.csv.gz", name)), row.names = FALSE)
estimates <- function(values, cov, names = base::names(values)) {
  errors <- sqrt(diag(as.matrix(cov)))
  list(params = as.list(values[names]), bse = as.list(errors[names]))
}
reduced <- function(fit, cluster, names) {
  cov <- vcovCR(fit, cluster = cluster, type = "CR2")
  table <- coef_test(fit, cov, coefs = names)
  joint <- Wald_test(fit, constrain_zero(names), cov, test = "HTZ")
  list(params = table$beta, bse = table$SE, df = table$df_Satt, f = joint$Fstat,
       f_df = joint$df_denom)
}
mixed <- function(fit) c(estimates(fixef(fit), vcov(fit)), list(
  llf = c(logLik(fit)), scale = sigma(fit)^2, cov_re = unclass(VarCorr(fit)[[1]])[, ]))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))

data(MortalityRates); data(PetersenCL); data(Produc); data(cbpp)
deaths <- subset(MortalityRates, cause == "Motor Vehicle" & year <= 1983 & !is.na(beertaxa))
store(deaths[c("state", "year", "mrate", "legal", "beertaxa", "pop")], "mortality")
store(PetersenCL, "petersen")
store(cbpp, "cbpp")

wages <- bundled("wages")
gaps <- subset(wages, (nr + 3 * year) %% 7 > 1 | nr %% 3 == 0)
murders <- bundled("murders")
states <- bundled("productivity")
states$region <- as.integer(Produc$region)

reml <- lmer(lwage ~ union + exper + (1 + exper | nr), gaps, weights = hours / 2000,
             control = tight)
ml <- update(reml, REML = FALSE)
by_region <- lmer(log(gsp) ~ log(emp) + unemp + (1 + unemp | state), states, control = tight)
two_way <- lm(lwage ~ union + married + educ, gaps, weights = hours)
herds <- glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp,
               family = binomial, nAGQ = 25)
probit <- glmmTMB(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp,
                  family = binomial("probit"))
counts <- glmmTMB(murders ~ perc2029 + log(popul) + (1 | countyid), murders, family = nbinom2)
murders$share <- log(murders$popul) / mean(log(murders$popul))
weighted_counts <- glmmTMB(murders ~ perc2029 + log(popul) + (1 | countyid), murders,
                           family = poisson, weights = share)
by_state <- glm.nb(murders ~ perc2029 + log(popul) + state, murders,
                   control = glm.control(1e-12, 100))
by_herd <- glm(cbind(incidence, size - incidence) ~ as.integer(period) + factor(herd %in% 1:7),
               binomial, cbpp)
within <- plm(lwage ~ union + married, gaps, index = c("nr", "year"))

write_json(list(
  regions = as.list(tapply(states$region, states$state, max)),
  reml = c(mixed(reml), list(df = unname(summary(reml)$coefficients[, "df"]))),
  ml = mixed(ml),
  mixed_cr2 = reduced(by_region, states$region, c("log(emp)", "unemp")),
  # Under weights, the df of clubSandwich 0.5.8 move with their scale, and are not used.
  within_cr2 = reduced(
    lm(log(gsp) ~ log(emp) + unemp + state + factor(year), states, weights = emp),
    states$region, c("log(emp)", "unemp")),
  two_way = estimates(coef(two_way), vcovCL(two_way, ~ nr + year, type = "HC1")),
  herds = list(params = unname(fixef(herds)), sd = attr(VarCorr(herds)$herd, "stddev")[[1]]),
  probit = list(params = unname(fixef(probit)$cond), llf = c(logLik(probit))),
  counts = c(estimates(fixef(counts)$cond, vcov(counts)$cond),
             list(llf = c(logLik(counts)), dispersion = 1 / sigma(counts))),
  weighted_counts = list(params = as.list(fixef(weighted_counts)$cond),
                         llf = c(logLik(weighted_counts))),
  by_state = list(params = as.list(coef(by_state)[2:3]), llf = c(logLik(by_state)),
                  dispersion = 1 / by_state$theta),
  by_herd = list(slope = coef(by_herd)[[2]], bse = sqrt(vcov(by_herd)[2, 2]),
                 llf = c(logLik(by_herd))),
  cce = unname(coef(pmg(log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp, Produc,
                        model = "cmg"))[2:5]),
  cd = unname(suppressWarnings(pcdtest(within))$statistic)
), "r.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
