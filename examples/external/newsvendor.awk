# Reads lines of "seed, mean demand, order" and prints a day's profit for each.
{
    srand($1 + 0)  # mawk seeds alike from all fields that are not made numbers
    demand = 2 * $2 * rand()
    print 2 * (demand < $3 ? demand : $3) - $3
}
