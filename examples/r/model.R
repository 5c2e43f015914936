# Rscript model.R RUNS.csv adds each run's profit to the table.
file <- commandArgs(trailingOnly = TRUE)[1]
runs <- read.csv(file)
runs$profit <- mapply(function(demand, stock, seed) {
  set.seed(seed)
  5 * min(rpois(1, demand), stock) - 3 * stock
}, runs$demand, runs$stock, runs$seed)
write.csv(runs, file, row.names = FALSE)
