"""What counts as zero but for rounding, relative to the largest such number."""

ROUNDING = 1e-14  # some fifty roundings, as one product or one diagonalisation leaves
DERIVED_ROUNDING = 10 * ROUNDING  # after several of those in turn
# In an input, which has also been through the user's arithmetic and QuTiP's.
INPUT_ROUNDING = 100 * ROUNDING
