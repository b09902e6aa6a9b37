# Write the real panels that tests/coverage/real.py reads: Rscript real_panels.R FOLDER
folder <- commandArgs(trailingOnly = TRUE)[1]
panels <- list(
  plm = c("Wages", "Produc", "EmplUK", "Gasoline", "Crime", "Males", "Cigar"),
  AER = c("Fatalities", "Guns"),
  mlmRev = c("Exam", "Contraception"),
  nlme = c("Oxboys", "BodyWeight", "Orthodont"),
  lme4 = "sleepstudy"
)
for (package in names(panels)) {
  for (name in panels[[package]]) {
    data(list = name, package = package)
    write.csv(as.data.frame(get(name)), file.path(folder, paste0(name, ".csv")),
              row.names = FALSE)
  }
}
