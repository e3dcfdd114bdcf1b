"""What every fit shares: training rows, likelihoods, balancing and the tail."""
