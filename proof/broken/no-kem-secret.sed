# The KEM secret stays out of the keys. X25519 alone then opens a recording.
# breaks quantum.pv later-quantum
# pattern IK
s/extract(h, (k1, k2, ss))/extract(h, (k1, k2))/
