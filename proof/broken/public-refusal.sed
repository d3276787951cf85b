# The refusal is a constant. Anyone can then put it in place of the verdict.
# breaks classical.pv refusal
# pattern XX
s/fromKey(derive(prk, refusal))/empty/
