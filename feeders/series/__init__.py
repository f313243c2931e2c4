"""Load, PV availability, temperature and prices for each period of a study, from a user's files.

`reading.read_series` takes a column of a file through four steps:

1. `layouts` recognises the kind of file, and reads each row's time as it is written, with `times`.
2. `placing` turns those times into instants, through time zones, clock changes and years that stand in for others.
3. `timeline` lays the rows end to end, and finds the duplicates, overlaps and holes.
4. `gaps` fills what it may, and takes the mean over each period.

`profiles` gathers the series of a feeder. `zones` says how times are held.
"""
