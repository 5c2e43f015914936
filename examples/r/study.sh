#!/bin/sh
# Three rounds of 300 runs of a model in R, through files alone.
set -e
question="--scenarios scenarios.csv --decisions decisions.csv --threshold 40"
results=""
for round in 1 2 3; do
    jaxocba analyse $results $question --next round$round.csv --runs 300
    Rscript model.R round$round.csv
    results="$results round$round.csv"
done
jaxocba analyse $results $question --out report "$@"
