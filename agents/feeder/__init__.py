"""The feeder, which is the judge: it shares none of the aggregator's simplifications."""
