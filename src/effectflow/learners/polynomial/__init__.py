"""Leave-one-out local polynomials: a multinomial logit and least squares, with bandwidths."""
