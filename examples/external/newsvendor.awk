# Reads lines of "seed, mean demand, order" and prints a day's profit for each.
{
    srand($1 % 2147483647)
    demand = 2 * $2 * rand()
    print 2 * (demand < $3 ? demand : $3) - $3
}
