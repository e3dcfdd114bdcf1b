"""What a price is: fitted parts, and the one way from them to counts and costs."""
