"""What the command line's help quotes from the library."""

KNOWN_NAMES = "Zn and An (n ≥ 1), Dn (n ≥ 3), E6, E7, E8, BW16 and Leech"
LAYOUTS = ("rows", "columns", "gram")
BLIND_BURN_IN = 1000
METHOD_NAMES = ("exact", "mhk", "smk", "gibbs", "mtmk", "particle", "klein")
DETECTION_DRAWS = 128
