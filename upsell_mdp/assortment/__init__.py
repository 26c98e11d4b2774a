"""A range of promotional products that compete for buyers, composed from one-product parts."""
