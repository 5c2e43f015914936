# The value of learning some columns of a table, by mgcv's GAMs of the incremental net benefit.
# Usage: Rscript psa.R TABLE.csv SET..., where a set is its columns with "+" between them.
# For each set it prints the value by the tensor product that the package voi uses, and by a larger basis.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
draws <- read.csv(arguments[1])
value <- function(term) {
  g <- fitted(gam(as.formula(paste("gain ~", term)), data = draws))
  mean(pmax(g, 0)) - max(mean(g), 0)
}
for (set in strsplit(arguments[-1], "+", fixed = TRUE)) {
  columns <- paste(set, collapse = ", ")
  k <- if (length(set) == 1) min(10, length(unique(draws[[set]]))) else 7
  cat(value(sprintf("te(%s, bs = 'cr')", columns)), value(sprintf("te(%s, bs = 'cr', k = %d)", columns, k)), "\n")
}
