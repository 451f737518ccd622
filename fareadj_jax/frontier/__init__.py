"""The efficient frontier and the marginal revenue transformation."""
