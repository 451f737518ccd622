"""From tables with departures, cabins, filed fares and factors to a `DatedNetwork`."""
