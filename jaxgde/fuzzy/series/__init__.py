"""The methods that a forecast blends, and their trial on a series' own past."""
